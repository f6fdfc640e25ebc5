//! Walking the entries of a range, a page of leaves at a time.
//!
//! The cached parent names the next few leaves, and one batch reads them. Each is whole as of one moment,
//! and is used only if it covers the place where the last one ended. So keys come in order and once, and
//! a key that is there throughout is not missed, whatever the cache said.

use std::iter::successors;
use std::ops::Range;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_fabric::{Batch, Role, Verb};
use farleaf_layout::{
    Entry, Form, Geometry, Header, NODE_BYTES, Node, NodeRef, Slot, Target, common_prefix, head,
    round_to_word,
};
use smallvec::{SmallVec, smallvec};

use super::read::{Version, header_bytes_to_read};
use crate::KeyRange;
use crate::cache::Fill;
use crate::op::Op;
use crate::session::Session;

const LEAVES_PER_PAGE_MAX: usize = Role::Scan.bytes() / NODE_BYTES;

/// A leaf that is likely to come next, and what the cache has about it.
struct Guess {
    leaf: NodeRef,
    block: u32,
    fill: Option<Fill>,
}

impl Guess {
    /// All of the leaf but most of its free room. If that has been used since, the leaf fails its checks.
    fn parts(&self, geometry: &Geometry) -> impl Iterator<Item = Range<usize>> {
        // The slack covers a few inserts by others.
        let (end, slack) = (geometry.node_bytes, round_to_word(geometry.node_bytes / 16));
        let gap = self.fill.as_ref().map_or(end..end, |fill| {
            header_bytes_to_read(geometry, fill.header_bytes)..fill.floor.saturating_sub(slack)
        });
        let parts = if gap.len() < slack { [0..end, 0..0] } else { [0..gap.start, gap.end..end] };
        parts.into_iter().filter(|part| !part.is_empty())
    }
}

/// An entry of the page.
#[derive(Clone, Copy)]
struct Item {
    /// Eight bytes of the key, past what all the leaf's keys share.
    head: u64,
    slot: Slot,
    leaf: u8,
    is_plain: bool,
}

pub struct Cursor {
    /// What has not been read yet.
    rest: KeyRange,
    pub reverse: bool,
    /// The snapshot to read, if any.
    as_of: Option<u64>,
    /// How many more entries the caller expects to take, if it has said.
    pub wanted: Option<usize>,
    /// The version of every leaf that was read, if the caller sets this to a list.
    pub versions: Option<Vec<Version>>,
    page: Option<Batch>,
    items: Vec<Item>,
    /// The item after the current one.
    next: usize,
    /// Doubles, so that a scan which is dropped early has read little.
    unbounded_leaves: usize,
    /// Set by the first wrong guess, since a cache that is wrong about one leaf is wrong about many.
    reads_whole_leaves: bool,
}

impl Cursor {
    pub fn new(span: KeyRange, reverse: bool, as_of: Option<u64>) -> Self {
        Self {
            rest: span,
            reverse,
            as_of,
            wanted: None,
            versions: None,
            page: None,
            items: Vec::new(),
            next: 0,
            unbounded_leaves: 2,
            reads_whole_leaves: false,
        }
    }

    /// Moves to the next entry of the page. False if there is none.
    #[inline]
    pub fn step(&mut self) -> bool {
        let has_next = self.next < self.items.len();
        self.next += usize::from(has_next);
        self.wanted = self.wanted.map(|wanted| wanted.saturating_sub(usize::from(has_next)));
        has_next
    }

    /// Moves to the next entry. False at the end.
    #[boxed]
    pub async fn advance<'c>(&'c mut self, op: Op<'c>) -> Result<bool> {
        while !self.step() {
            if self.rest.is_empty() {
                return Ok(false);
            }
            // A page that failed part-way may have entries all the same.
            match self.turn_page(op).await {
                Ok(()) => op.deadline.renew(),
                Err(error) => op.endure(error).await?,
            }
        }
        Ok(true)
    }

    /// The entry that the cursor has moved to.
    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        let item = self.items[self.next - 1];
        let page = self.page.as_ref().expect("a cursor with items has a page");
        entry_of(page.bytes(), item)
    }

    /// Whether that entry's bytes are its value.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.items[self.next - 1].is_plain
    }

    fn target(&self) -> Target<'_> {
        match (self.reverse, &self.rest.end) {
            (false, _) => Target::Key(&self.rest.start),
            (true, Some(end)) => Target::Before(end),
            (true, None) => Target::End,
        }
    }

    /// Each leaf is taken whole or not at all, so this may fail or be dropped at any point.
    async fn turn_page(&mut self, op: Op<'_>) -> Result<()> {
        (self.page, self.next) = (None, 0);
        self.items.clear();
        let leaves = self.guess_leaves(op).await?;
        let session = op.session(leaves[0].leaf.server()).await?;
        let mut page = op.buffer(Role::Scan)?;
        for (index, guess) in leaves.iter().enumerate() {
            for part in guess.parts(op.geometry()) {
                let (remote, local) =
                    (guess.leaf.offset() + part.start as u64, index * NODE_BYTES + part.start);
                page.push(Verb::Read { remote, local, len: part.len() });
            }
        }
        self.page = Some(op.run(&session, page).await?);
        for (index, &Guess { leaf, block, .. }) in leaves.iter().enumerate() {
            let has_enough = self.wanted.is_some_and(|wanted| (1..=self.items.len()).contains(&wanted));
            if self.rest.is_empty() || has_enough {
                break;
            }
            let is_it = |header: &Header<'_>| {
                header.shape.height == 0 && header.shape.offer.is_none() && header.shape.covers(self.target())
            };
            if let Ok(Node { header, .. }) = Node::parse(self.leaf_bytes(index), leaf)
                && is_it(&header)
            {
                op.cluster.cache.directories.keep_in(block, leaf, header.bytes(), header.slots());
                self.take_leaf(op, &session, index, leaf).await?;
                continue;
            }
            self.reads_whole_leaves = true;
            // The search sets the cache right.
            let found = op.read_leaf(self.target()).await?;
            self.overwrite_leaf(index, found.batch.bytes());
            return self.take_leaf(op, &found.session, index, found.node).await;
        }
        Ok(())
    }

    fn leaf_bytes(&self, index: usize) -> &[u8] {
        &self.page.as_ref().expect("a page has been read").bytes()[index * NODE_BYTES..][..NODE_BYTES]
    }

    fn overwrite_leaf(&mut self, index: usize, image: &[u8]) {
        let page = self.page.as_mut().expect("a page has been read");
        page.bytes_mut()[index * NODE_BYTES..][..NODE_BYTES].copy_from_slice(&image[..NODE_BYTES]);
    }

    /// The next leaves by the parent's word, as far as they are needed and on one server.
    async fn guess_leaves(&mut self, op: Op<'_>) -> Result<SmallVec<[Guess; LEAVES_PER_PAGE_MAX]>> {
        let (cache, target) = (&op.cluster.cache, self.target());
        let parent = match cache.inner_toward(op.tree.root, 1, target) {
            Some(parent) if parent.shape().covers(target) => Some(parent),
            _ => match op.root().await? {
                root if root.height <= 1 => Some(root),
                _ => op.covering_inner(1, target, Role::Level(1)).await?,
            },
        };
        let Some((parent, first)) =
            parent.and_then(|parent| parent.find(target).map(|first| (parent, first)))
        else {
            return Ok(smallvec![Guess { leaf: op.search_leaf(target).await?.node, block: 0, fill: None }]);
        };
        let most = if self.wanted.is_some() { LEAVES_PER_PAGE_MAX } else { self.unbounded_leaves };
        self.unbounded_leaves = (2 * self.unbounded_leaves).min(LEAVES_PER_PAGE_MAX);
        let after = |index: usize| if self.reverse { index.checked_sub(1) } else { Some(index + 1) };
        let indices = successors(Some(first), |&index| after(index).filter(|&next| next < parent.children()));
        indices.clone().take(3).for_each(|index| cache.directories.prefetch(parent.bookmark(index)));
        let (mut guesses, mut entries) = (SmallVec::new(), 0);
        for index in indices.take(most) {
            let (leaf, bookmark) = (parent.child(index), parent.bookmark(index));
            let is_in_range = || self.rest.contains(parent.separator(index + usize::from(self.reverse)));
            if index != first && (leaf.server() != parent.child(first).server() || !is_in_range()) {
                break;
            }
            let fill = cache.directories.fill(leaf, bookmark);
            // The first leaf may give nothing, so it does not count towards what is wanted.
            entries += if index == first { 0 } else { fill.as_ref().map_or(32, |fill| fill.entries) };
            guesses.push(Guess {
                leaf,
                block: bookmark.get(),
                fill: fill.filter(|_| !self.reads_whole_leaves),
            });
            if self.wanted.is_some_and(|wanted| entries >= wanted) {
                break;
            }
        }
        Ok(guesses)
    }

    /// Adds the wanted entries of a valid leaf that covers the cursor's place, and moves past it.
    async fn take_leaf(
        &mut self,
        op: Op<'_>,
        session: &Arc<Session>,
        index: usize,
        leaf: NodeRef,
    ) -> Result<()> {
        let header = Header::parse_unchecked(self.leaf_bytes(index), leaf).expect("the leaf was validated");

        let past = match self.as_of {
            Some(epoch) => op.read_past(&header.shape, epoch).await?,
            None => op.await_safe_to_tell(session, header.stamp).await.map(|()| None)?,
        };
        let (low, high) = (header.shape.low, header.shape.right.map(|right| right.fence));
        let taken = KeyRange {
            start: low.max(&self.rest.start).to_vec(),
            end: [high, self.rest.end.as_deref()].into_iter().flatten().min().map(<[u8]>::to_vec),
        };
        let version = Version::new(session, header.stamp);
        self.versions.iter_mut().for_each(|versions| versions.push(version));
        if let Some(past) = &past {
            self.overwrite_leaf(index, past.batch.bytes());
        }
        self.add_items(index, past.map_or(leaf, |past| past.node), &taken);
        match (self.reverse, taken.end) {
            (false, Some(end)) => self.rest.start = end,
            (false, None) => self.rest.end = Some(Vec::new()),
            (true, _) => self.rest.end = Some(taken.start),
        }
        Ok(())
    }

    fn add_items(&mut self, index: usize, leaf: NodeRef, span: &KeyRange) {
        let page = self.page.as_ref().expect("a page has been read").bytes();
        let whole = Node::parse_unchecked(&page[index * NODE_BYTES..][..NODE_BYTES], leaf)
            .expect("the leaf was validated");
        let shared = span.end.as_ref().map_or(0, |end| common_prefix(&span.start, end));
        let first = self.items.len();
        // Most leaves lie wholly inside the span, and their keys need no look.
        let shape = &whole.header.shape;
        let is_inside = *span.start <= *shape.low
            && span.end.as_deref().is_none_or(|end| shape.right.is_some_and(|right| right.fence <= end));
        let wanted = whole.entries().filter(|entry| is_inside || span.contains(entry.key));
        self.items.reserve(whole.header.slots().len());
        self.items.extend(wanted.map(|entry| Item {
            head: head(&entry.key[shared..]),
            slot: entry.slot,
            leaf: index as u8,
            is_plain: entry.stored.form == Form::PLAIN,
        }));
        let items = &mut self.items[first..];
        items.sort_unstable_by(|&a, &b| {
            a.head.cmp(&b.head).then_with(|| entry_of(page, a).key.cmp(entry_of(page, b).key))
        });
        if self.reverse {
            items.reverse();
        }
    }
}

#[inline]
fn entry_of(page: &[u8], item: Item) -> Entry<'_> {
    Entry::parse_unchecked(&page[usize::from(item.leaf) * NODE_BYTES..], item.slot)
        .expect("the leaf was validated")
}
