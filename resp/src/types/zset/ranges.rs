//! Reading sorted sets by rank, score or name. The tree keeps no counts, so a rank is found by walking to it.

use super::SortedSet;
use super::ranks::{Ranks, Score, Span};
use crate::keyspace::{Collection, View};
use crate::protocol::number::{integer, parse_score_bound};
use crate::protocol::{Args, CommandError, Outcome, SYNTAX, Word};
use crate::types::Context;
use crate::types::bounds::NameBound;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Score,
    Name,
}

/// The position of `bound` among the members that have `score`.
fn at_score(bound: NameBound, score: Score) -> (Score, Vec<u8>) {
    match bound {
        NameBound::Before(name) => (score, name),
        NameBound::End => (score.successor(), Vec::new()),
    }
}

fn score_span(min: &[u8], max: &[u8]) -> Outcome<Span> {
    let parse = |bound: &[u8], is_max: bool| {
        let (is_inclusive, number) = bound.strip_prefix(b"(").map_or((true, bound), |number| (false, number));
        let score = Score::new(
            parse_score_bound(number).ok_or(CommandError::fixed("ERR min or max is not a float"))?,
        );
        Outcome::Ok((if is_inclusive == is_max { score.successor() } else { score }, Vec::new()))
    };
    Ok(parse(min, false)?..parse(max, true)?)
}

/// Redis defines a range of names only if all scores are equal. This places its start at the lowest score, and its
/// end at the highest.
async fn name_span(
    set: &Collection<'_, SortedSet>,
    view: &mut View,
    (min, max): (NameBound, NameBound),
) -> Outcome<Span> {
    let mut scores = [Score::new(0.0); 2];
    for (score, is_reverse) in scores.iter_mut().zip([false, true]) {
        *score = Ranks::new(set, Ranks::everything(), is_reverse, 1)?
            .next(view)
            .await?
            .map_or(*score, |(score, _)| score);
    }
    Ok(at_score(min, scores[0])..at_score(max, scores[1]))
}

async fn count(set: &Collection<'_, SortedSet>, view: &mut View, span: Span) -> Outcome<usize> {
    let (mut ranks, mut count) = (Ranks::new(set, span, false, usize::MAX)?, 0);
    while ranks.next(view).await?.is_some() {
        count += 1;
    }
    Ok(count)
}

pub async fn zcount(cx: &mut Context, args: Args<'_>) -> Outcome {
    let span = score_span(&args[2], &args[3])?;
    let set = Collection::<SortedSet>::open(&mut cx.view, &args[1]).await?;
    cx.out.count(count(&set, &mut cx.view, span).await?);
    Ok(())
}

pub async fn zrank(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (view, member) = (&mut cx.view, &args[2]);
    let set = Collection::<SortedSet>::open(view, &args[1]).await?;
    match set.get(view, member).await? {
        Some(score) => {
            cx.out.count(count(&set, view, Ranks::everything().start..(score, member.to_vec())).await?)
        }
        None => cx.out.null(),
    }
    Ok(())
}

struct RangeOptions {
    by: Option<By>,
    is_reverse: bool,
    with_scores: bool,
    offset: i64,
    limit: i64,
}

impl RangeOptions {
    fn parse(args: Args<'_>, by: Option<By>) -> Outcome<Self> {
        let mut options = Self { by, is_reverse: false, with_scores: false, offset: 0, limit: -1 };
        let mut rest = args.from(4);
        while let Some(option) = rest.next() {
            match Word::new(option).get() {
                b"withscores" => options.with_scores = true,
                b"limit" if let Some((offset, limit)) = rest.next().zip(rest.next()) => {
                    (options.offset, options.limit) = (integer(offset)?, integer(limit)?);
                }
                b"rev" if by.is_none() && !options.is_reverse => options.is_reverse = true,
                b"byscore" if options.by.is_none() => options.by = Some(By::Score),
                b"bylex" if options.by.is_none() => options.by = Some(By::Name),
                _ => return Err(SYNTAX),
            }
        }
        match options.by {
            None if options.limit != -1 => Err(CommandError::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            Some(By::Name) if options.with_scores => Err(CommandError::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            )),
            _ => Ok(options),
        }
    }
}

/// Which members of a span to give.
struct Selection {
    span: Span,
    is_reverse: bool,
    skip: usize,
    take: usize,
    /// Whether they are read from the opposite end of the set, because that is nearer, and reversed afterwards.
    is_flipped: bool,
}

impl Selection {
    fn limited(span: Span, options: &RangeOptions) -> Self {
        let (skip, take) = match usize::try_from(options.offset) {
            Ok(skip) => (skip, options.limit.try_into().unwrap_or(usize::MAX)),
            Err(_) => (0, 0),
        };
        Self { span, is_reverse: options.is_reverse, skip, take, is_flipped: false }
    }

    fn by_rank(first: i64, last: i64, len: usize, is_reverse: bool) -> Self {
        let place = |rank: i64| if rank < 0 { rank + len as i64 } else { rank };
        let start = place(first).clamp(0, len as i64) as usize;
        let end = place(last).saturating_add(1).clamp(start as i64, len as i64) as usize;
        let is_flipped = len - end < start;
        let (span, skip) = (Ranks::everything(), start.min(len - end));
        Self { span, is_reverse: is_reverse != is_flipped, skip, take: end - start, is_flipped }
    }

    async fn read(self, set: &Collection<'_, SortedSet>, view: &mut View) -> Outcome<Vec<(Score, Vec<u8>)>> {
        let mut ranks = Ranks::new(set, self.span, self.is_reverse, self.skip.saturating_add(self.take))?;
        let (mut skipped, mut found) = (0, Vec::new());
        while self.take > 0 && skipped < self.skip && ranks.next(view).await?.is_some() {
            skipped += 1;
        }
        while found.len() < self.take
            && let Some(ranked) = ranks.next_to_keep(view).await?
        {
            found.push(ranked);
        }
        if self.is_flipped {
            found.reverse();
        }
        Ok(found)
    }
}

/// `ZRANGE`, and `ZRANGEBYSCORE` if it is `by` score.
pub async fn zrange(cx: &mut Context, args: Args<'_>, by: Option<By>) -> Outcome {
    let (view, options) = (&mut cx.view, RangeOptions::parse(args, by)?);
    let (min, max) = if options.is_reverse { (&args[3], &args[2]) } else { (&args[2], &args[3]) };
    // Bad bounds are reported before a wrong type.
    let set = Collection::<SortedSet>::open(view, &args[1]).await;
    let (selection, set) = match options.by {
        Some(By::Score) => (Selection::limited(score_span(min, max)?, &options), set?),
        Some(By::Name) => {
            let (bounds, set) = (NameBound::parse_pair(min, max)?, set?);
            (Selection::limited(name_span(&set, view, bounds).await?, &options), set)
        }
        None => {
            let (first, last, set) = (integer(&args[2])?, integer(&args[3])?, set?);
            (Selection::by_rank(first, last, set.len(), options.is_reverse), set)
        }
    };
    let found = selection.read(&set, view).await?;
    let is_nested = options.with_scores && cx.out.is_resp3();
    cx.out.array(if options.with_scores && !is_nested { 2 * found.len() } else { found.len() });
    for (score, member) in found {
        if is_nested {
            cx.out.array(2);
        }
        cx.out.bulk(member);
        if options.with_scores {
            cx.out.score(score.get());
        }
        cx.expect_room()?;
    }
    Ok(())
}
