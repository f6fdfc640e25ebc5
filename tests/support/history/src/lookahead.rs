//! A guide for a group that was too hard without one. It does not change the verdict.
//!
//! If a step is put in a wrong place, and only a much later read shows it, the search first tries every order of
//! what all the keys did in between. One key alone is quick to judge, and where it has no way on, the group has none.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::model::{self, Fact, Guide};
use crate::steps::{Atomic, Step, Timed};

/// No search of one key may use more than this part of the steps.
const SHARES: u64 = 100;
/// To look a place up costs about one step for so many of its key's parts.
const PARTS_PER_STEP: u64 = 64;

#[derive(Debug)]
pub struct Lookahead {
    /// For each key, its part of each step that bears on it, with that step's index.
    parts: Vec<Vec<(usize, Timed)>>,
    is_lossy: bool,
    share: u64,
    memory: Mutex<Memory>,
}

#[derive(Debug)]
struct Memory {
    steps_left: u64,
    /// By a key's facts, and which of its parts are still to come.
    dead_ends: BTreeMap<(Vec<Fact>, Vec<bool>), Option<i64>>,
}

impl Lookahead {
    pub fn new(steps: &[Timed], keys: u32, is_lossy: bool, steps_max: u64) -> Self {
        let parts_of =
            |key| (0..).zip(steps).filter_map(|(index, timed)| Some((index, part(timed, key)?))).collect();
        let memory = Mutex::new(Memory { steps_left: steps_max, dead_ends: BTreeMap::new() });
        Self { parts: (0..keys).map(parts_of).collect(), is_lossy, share: steps_max / SHARES, memory }
    }

    /// `None` also where there are no steps left to find out.
    fn dead_end_of(&self, key: u32, taken: &[bool], facts: &[Fact]) -> Option<i64> {
        let Memory { steps_left, dead_ends } = &mut *self.memory.lock().expect("a panic ends the search");
        let parts = &self.parts[key as usize];
        *steps_left = steps_left.checked_sub(1 + parts.len() as u64 / PARTS_PER_STEP)?;
        let is_to_come = |(index, timed): &(usize, Timed)| {
            matches!(timed.step, Step::Begin) || taken.get(*index) != Some(&true)
        };
        let facts = Vec::from_iter(facts.iter().copied().filter(|fact| fact.key == key));
        *dead_ends.entry((facts.clone(), parts.iter().map(is_to_come).collect())).or_insert_with(|| {
            let rest = parts.iter().filter(|part| is_to_come(part)).map(|(_, timed)| timed.clone()).collect();
            let outcome = model::search(facts, rest, self.is_lossy, self.share, None);
            *steps_left = steps_left.saturating_sub(outcome.steps + parts.len() as u64);
            (outcome.has_order == Some(false)).then_some(outcome.reached)
        })
    }
}

impl Guide for Lookahead {
    fn dead_end(&self, step: &Step, taken: &[bool], facts: &[Fact]) -> Option<i64> {
        let mut keys = (0..self.parts.len() as u32).filter(|&key| bears_on(step, key));
        keys.find_map(|key| self.dead_end_of(key, taken, facts))
    }
}

fn bears_on(step: &Step, key: u32) -> bool {
    let Step::Atomic(Atomic { reads, writes, .. }) = step else { return true };
    reads.iter().any(|read| read.key == key) || writes.iter().any(|write| write.key == key)
}

fn part(timed: &Timed, key: u32) -> Option<Timed> {
    let mut part = Some(timed).filter(|timed| bears_on(&timed.step, key))?.clone();
    if let Step::Atomic(Atomic { reads, writes, is_optional, .. }) = &mut part.step {
        *reads = reads.iter().copied().filter(|read| read.key == key).collect();
        *writes = writes.iter().copied().filter(|write| write.key == key).collect();
        if *is_optional && writes.is_empty() {
            return None;
        }
    }
    Some(part)
}
