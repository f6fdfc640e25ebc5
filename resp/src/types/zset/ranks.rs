//! A sorted set's members in order: by score, and then by their bytes.

use std::collections::VecDeque;

use farleaf_compute::engine::{KeyRange, Result};

use super::{BY_RANK, SortedSet};
use crate::keyspace::rows::{self, NAME_BYTES_MAX, malformed};
use crate::keyspace::{Collection, Detail, Form, Pages, Purpose, Space, View};
use crate::protocol::Outcome;

/// A score, in bytes that sort as the numbers do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score(pub [u8; 8]);

const SIGN: u64 = 1 << 63;

impl Score {
    /// Negative zero becomes zero.
    pub fn new(score: f64) -> Self {
        let bits = (score + 0.0).to_bits();
        Self(if bits & SIGN == 0 { bits | SIGN } else { !bits }.to_be_bytes())
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        bytes.try_into().map(Self).map_err(|_| malformed())
    }

    pub fn get(self) -> f64 {
        let code = u64::from_be_bytes(self.0);
        f64::from_bits(if code & SIGN == 0 { !code } else { code & !SIGN })
    }

    /// The next value in byte order, for the exclusive end of a range. Even infinity has one.
    pub fn successor(self) -> Self {
        Self(u64::from_be_bytes(self.0).saturating_add(1).to_be_bytes())
    }
}

/// A member with its score, or a place between members.
pub type Ranked = (Score, Vec<u8>);

/// The members from one place up to another.
pub type Span = std::ops::Range<Ranked>;

/// Reads the members of a span in order, from either form.
pub struct Ranks {
    span: Span,
    is_reverse: bool,
    ready: VecDeque<Ranked>,
    /// For a large set: its rows, and the length of their prefix.
    source: Option<(Pages, usize)>,
    /// Members whose rows are not in their order, because they share a score and were cut to the same bytes. They
    /// are held back until the last of their group has been read.
    unsorted: Vec<Ranked>,
    /// How many more the caller expects to take, which sets the size of the next page.
    wanted: usize,
}

impl Ranks {
    pub fn everything() -> Span {
        (Score([0; 8]), Vec::new())..(Score([u8::MAX; 8]), Vec::new())
    }

    pub fn new(
        set: &Collection<'_, SortedSet>,
        span: Span,
        is_reverse: bool,
        wanted: usize,
    ) -> Outcome<Self> {
        let mut ranks =
            Self { span, is_reverse, ready: VecDeque::new(), source: None, unsorted: Vec::new(), wanted };
        match set.form() {
            Form::Small(elements) => {
                let all = elements.iter().map(|(member, score)| Ok((Score::parse(score)?, member.clone())));
                ranks.unsorted = all.collect::<Result<_>>()?;
                ranks.sort();
            }
            Form::Large { id, .. } => {
                let key =
                    |(score, member): &Ranked| [&id.index(BY_RANK), &score.0[..], rows::cut(member)].concat();
                let (start, mut end) = (key(&ranks.span.start), key(&ranks.span.end));
                if ranks.span.end.1.len() > NAME_BYTES_MAX {
                    // Include every row whose name was cut to these bytes, whatever digest follows them.
                    end.extend([u8::MAX; 33]);
                }
                let pages = Pages::new(Space::Hidden, KeyRange::from(start..end), Detail::Values);
                ranks.source = Some((pages.reverse(is_reverse), id.index(BY_RANK).len()));
            }
        }
        Ok(ranks)
    }

    pub async fn next(&mut self, view: &mut View) -> Outcome<Option<Ranked>> {
        while self.ready.is_empty() && self.source.is_some() {
            self.read_page(view).await?;
        }
        self.wanted = self.wanted.saturating_sub(1);
        Ok(self.ready.pop_front())
    }

    /// Like [`Self::next`], for a caller that keeps the member until its command ends.
    pub async fn next_to_keep(&mut self, view: &mut View) -> Outcome<Option<Ranked>> {
        let ranked = self.next(view).await?;
        view.reserve(ranked.as_ref().map_or(0, |(_, member)| size_of::<Ranked>() + member.len()))?;
        Ok(ranked)
    }

    async fn read_page(&mut self, view: &mut View) -> Outcome {
        let Some((mut pages, prefix_bytes)) = self.source.take() else { return Ok(()) };
        for row in pages.next(view, self.wanted.max(self.unsorted.len()).max(1)).await?.unwrap_or_default() {
            let (score, suffix) = row.key[prefix_bytes..].split_first_chunk().ok_or_else(malformed)?;
            let (score, member) = (Score(*score), rows::decode(suffix, row.value)?.0);
            let is_long = member.len() > NAME_BYTES_MAX;
            let is_tied = |(other, name): &Ranked| *other == score && rows::cut(name) == rows::cut(&member);
            if !self.unsorted.last().is_some_and(is_tied) {
                self.sort();
            }
            self.unsorted.push((score, member));
            if !is_long {
                self.sort();
            }
        }
        view.memory.reserve(Purpose::Sorting, self.unsorted.iter().map(|(_, member)| member.len()).sum())?;
        if pages.is_done() {
            self.sort()
        } else {
            self.source = Some((pages, prefix_bytes))
        }
        Ok(())
    }

    fn sort(&mut self) {
        self.unsorted.sort_unstable_by(|a, b| if self.is_reverse { b.cmp(a) } else { a.cmp(b) });
        self.ready.extend(self.unsorted.drain(..).filter(|ranked| self.span.contains(ranked)));
    }
}
