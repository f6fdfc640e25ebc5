//! Sorted sets: maps from members to scores, which can also be read in the order of the scores.

pub mod ranges;
mod ranks;

use farleaf_compute::engine::{Attributes, Result};

use self::ranks::{Ranks, Score};
use super::Context;
use crate::keyspace::rows::IndexRows;
use crate::keyspace::{Collection, DataType};
use crate::protocol::number::{parse_integer, score};
use crate::protocol::{Args, CommandError, Outcome, SYNTAX, Word};

/// The index whose rows are in the order of the scores.
const BY_RANK: u8 = b'r';

/// A large sorted set has two rows for each member: one to find its score, and one to find it by rank.
pub struct SortedSet;

impl DataType for SortedSet {
    const TAG: u8 = Attributes::SORTED_SET_TAG;
    const NAME: &'static str = "zset";

    type Value = Score;

    fn parse_value(bytes: Vec<u8>) -> Result<Score> {
        Score::parse(&bytes)
    }

    fn add_index_rows(rows: &mut IndexRows<'_>, member: &[u8], score: &[u8]) -> Outcome {
        rows.add(BY_RANK, score, member)
    }

    fn delete_index_rows(rows: &mut IndexRows<'_>, member: &[u8], score: &[u8]) -> Outcome {
        rows.delete(BY_RANK, score, member)
    }
}

/// The options of `ZADD`.
#[derive(Default)]
struct AddOptions {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changed: bool,
    increments: bool,
}

impl AddOptions {
    /// Also returns the index of the argument at which the scores and members start.
    fn parse(args: Args<'_>, increments: bool) -> Outcome<(Self, usize)> {
        let (mut options, mut first) = (Self { increments, ..Self::default() }, 2);
        for option in args.from(2) {
            match Word::new(option).get() {
                b"nx" => options.only_new = true,
                b"xx" => options.only_existing = true,
                b"gt" => options.only_greater = true,
                b"lt" => options.only_less = true,
                b"ch" => options.counts_changed = true,
                b"incr" => options.increments = true,
                _ => break,
            }
            first += 1;
        }
        let (rest, exclusive) =
            (args.len() - first, [options.only_new, options.only_greater, options.only_less]);
        Err(if rest == 0 || rest % 2 == 1 {
            SYNTAX
        } else if options.only_new && options.only_existing {
            CommandError::fixed("ERR XX and NX options at the same time are not compatible")
        } else if exclusive.into_iter().filter(|&is_set| is_set).count() > 1 {
            CommandError::fixed("ERR GT, LT, and/or NX options at the same time are not compatible")
        } else if options.increments && rest > 2 {
            CommandError::fixed("ERR INCR option supports a single increment-element pair")
        } else {
            return Ok((options, first));
        })
    }

    /// The member's new score, unless the options rule the change out.
    fn new_score(&self, old: Option<f64>, given: f64) -> Outcome<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        let new = if self.increments { old + given } else { given };
        if new.is_nan() && !self.only_new {
            return Err(CommandError::fixed("ERR resulting score is not a number (NaN)"));
        }
        Ok((!(self.only_new || self.only_greater && new <= old || self.only_less && new >= old))
            .then_some(new))
    }
}

/// `ZADD`, and `ZINCRBY` if it `increments`.
pub async fn zadd(cx: &mut Context, args: Args<'_>, increments: bool) -> Outcome {
    let (view, (options, first)) = (&mut cx.view, AddOptions::parse(args, increments)?);
    let scores = args.from(first).step_by(2).map(score).collect::<Outcome<Vec<_>>>()?;
    let (mut set, mut counted, mut last) = (Collection::<SortedSet>::open(view, &args[1]).await?, 0, None);
    for (given, (_, member)) in scores.into_iter().zip(args.pairs(first)) {
        let old = set.get(view, member).await?;
        last = options.new_score(old.map(Score::get), given)?;
        if let Some(new) = last.map(Score::new).filter(|&new| Some(new) != old) {
            set.change(view, member, old.as_ref().map(|old| &old.0[..]), Some(&new.0))?;
            counted += usize::from(old.is_none() || options.counts_changed);
        }
    }
    match (options.increments, last) {
        (false, _) => cx.out.count(counted),
        (true, Some(score)) => cx.out.score(score),
        (true, None) => cx.out.null(),
    }
    set.save(view).await
}

pub async fn zscore(cx: &mut Context, args: Args<'_>) -> Outcome {
    let set = Collection::<SortedSet>::open(&mut cx.view, &args[1]).await?;
    match set.get(&mut cx.view, &args[2]).await? {
        Some(score) => cx.out.score(score.get()),
        None => cx.out.null(),
    }
    Ok(())
}

pub async fn zpopmin(cx: &mut Context, args: Args<'_>) -> Outcome {
    if args.len() > 3 {
        return Err(SYNTAX);
    }
    let count = args.get(2).map_or(Some(1), |count| usize::try_from(parse_integer(count)?).ok());
    let (view, count) =
        (&mut cx.view, count.ok_or(CommandError::fixed("ERR value is out of range, must be positive"))?);
    let mut set = Collection::<SortedSet>::open(view, &args[1]).await?;
    let (mut ranks, mut popped) = (Ranks::new(&set, Ranks::everything(), false, count)?, Vec::new());
    while popped.len() < count
        && let Some(ranked) = ranks.next_to_keep(view).await?
    {
        popped.push(ranked);
    }
    // The reply is a second copy of the members.
    view.reserve(popped.iter().map(|(_, member)| member.len()).sum())?;
    let is_nested = cx.out.is_resp3() && args.len() == 3;
    cx.out.array(if is_nested { popped.len() } else { 2 * popped.len() });
    for (score, member) in popped {
        set.change(view, &member, Some(&score.0), None)?;
        if is_nested {
            cx.out.array(2);
        }
        cx.out.bulk(member);
        cx.out.score(score.get());
    }
    set.save(view).await
}
