//! Prunes the search of a group that was too hard without pruning. It does not change the verdict.
//!
//! If a step is placed wrongly and only a much later read shows that, the plain search first tries every order of
//! what all the keys did in between. But the rest of one key's history is quick to check alone, and if that has no
//! valid order then the group has none.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::model::{self, Candidate, Pruner};
use crate::steps::{Atomic, Step, Timed};

/// The search of one key may use at most the step limit divided by this.
const SHARES: u64 = 100;
/// A lookup in the cache of results is charged one step for each this many parts of its key.
const PARTS_PER_STEP: u64 = 64;

#[derive(Debug)]
pub struct Lookahead {
    /// For each key, every step that involves it, reduced to that key, with the step's index.
    parts: Vec<Vec<(usize, Timed)>>,
    is_lossy: bool,
    share: u64,
    cache: Mutex<Cache>,
}

#[derive(Debug)]
struct Cache {
    steps_left: u64,
    /// Cached results, by a key's candidates and by which of its parts are still to be ordered.
    dead_ends: BTreeMap<(Vec<Candidate>, Vec<bool>), Option<i64>>,
}

impl Lookahead {
    pub fn new(steps: &[Timed], keys: u32, is_lossy: bool, steps_max: u64) -> Self {
        let parts_of =
            |key| (0..).zip(steps).filter_map(|(index, timed)| Some((index, part(timed, key)?))).collect();
        let cache = Mutex::new(Cache { steps_left: steps_max, dead_ends: BTreeMap::new() });
        Self { parts: (0..keys).map(parts_of).collect(), is_lossy, share: steps_max / SHARES, cache }
    }

    /// Where the rest of the history of `key` gets stuck, if it does. It is `None` also if no steps are left to
    /// find out.
    fn dead_end_of(&self, key: u32, taken: &[bool], candidates: &[Candidate]) -> Option<i64> {
        let Cache { steps_left, dead_ends } = &mut *self.cache.lock().expect("a panic ends the search");
        let parts = &self.parts[key as usize];
        *steps_left = steps_left.checked_sub(1 + parts.len() as u64 / PARTS_PER_STEP)?;
        let is_to_come = |(index, timed): &(usize, Timed)| {
            matches!(timed.step, Step::Begin) || taken.get(*index) != Some(&true)
        };
        let candidates = Vec::from_iter(candidates.iter().copied().filter(|candidate| candidate.key == key));
        *dead_ends.entry((candidates.clone(), parts.iter().map(is_to_come).collect())).or_insert_with(|| {
            let rest = parts.iter().filter(|part| is_to_come(part)).map(|(_, timed)| timed.clone()).collect();
            let outcome = model::search(candidates, rest, self.is_lossy, self.share, None);
            *steps_left = steps_left.saturating_sub(outcome.steps + parts.len() as u64);
            (outcome.has_order == Some(false)).then_some(outcome.reached)
        })
    }
}

impl Pruner for Lookahead {
    fn dead_end(&self, step: &Step, taken: &[bool], candidates: &[Candidate]) -> Option<i64> {
        let mut keys = (0..self.parts.len() as u32).filter(|&key| involves(step, key));
        keys.find_map(|key| self.dead_end_of(key, taken, candidates))
    }
}

fn involves(step: &Step, key: u32) -> bool {
    let Step::Atomic(Atomic { reads, writes, .. }) = step else { return true };
    reads.iter().any(|read| read.key == key) || writes.iter().any(|write| write.key == key)
}

fn part(timed: &Timed, key: u32) -> Option<Timed> {
    let mut part = Some(timed).filter(|timed| involves(&timed.step, key))?.clone();
    if let Step::Atomic(Atomic { reads, writes, is_optional, .. }) = &mut part.step {
        *reads = reads.iter().copied().filter(|read| read.key == key).collect();
        *writes = writes.iter().copied().filter(|write| write.key == key).collect();
        if *is_optional && writes.is_empty() {
            return None;
        }
    }
    Some(part)
}
