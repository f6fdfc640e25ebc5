//! The map that porcupine runs operations against.
//!
//! Porcupine wants one next state, and a crash allows many. So a state lists, for each key, every value
//! that it has had since the last flush, and marks those that it may have now. Without crashes that is one.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use porcupine_rs::{Model, check_operations};

use crate::steps::{Atomic, Read, Step, Timed, Write};
use crate::{Seen, order};

/// A value that a key has, or may get back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fact {
    pub key: u32,
    /// What the key had at the last flush, if this fact is to hold. A crash before that flush leaves several guesses.
    flushed: Option<u64>,
    value: Option<u64>,
    may_be_current: bool,
    /// Reads that have to come before the value is replaced.
    readers: u32,
}

impl Fact {
    pub fn absent(key: u32) -> Self {
        Self { key, flushed: None, value: None, may_be_current: true, readers: 0 }
    }

    fn satisfies(&self, read: &Read) -> bool {
        self.key == read.key
            && self.may_be_current
            && (read.seen == self.value.into() || read.seen == Seen::Present && self.value.is_some())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct State {
    /// Sorted. There are none once the history has ended.
    facts: Vec<Fact>,
    /// Sorted. A step's number is here once for each of its leaders that has come.
    released: Vec<u32>,
    /// How many of the search's `looks` were called before a step that has come.
    called_looks: usize,
    /// Those of them that have not come.
    open_looks: Vec<usize>,
    /// A key that a step [`fills`](Atomic::fills), until a read has found it present.
    filled: Option<u32>,
    /// Whether each step has come, up to the last that has. Kept only for a [`Guide`].
    taken: Vec<bool>,
}

/// Turns a search back from orders that lead nowhere.
pub trait Guide: Debug + Send + Sync {
    /// If there is no way on, now that `step` has joined the steps that are `taken`: the call at which it ends.
    fn dead_end(&self, step: &Step, taken: &[bool], facts: &[Fact]) -> Option<i64>;
}

/// Porcupine's hasher is slow, so it gets one word.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let values =
            self.facts.iter().filter(|fact| fact.may_be_current).map(|fact| fact.value.unwrap_or(u64::MAX));
        hasher.write_u64(values.fold(0, |sum, value| sum.wrapping_mul(0x100_0000_01b3) ^ value));
    }
}

/// What the steps of one search share.
#[derive(Debug)]
struct Search {
    first_facts: Vec<Fact>,
    is_lossy: bool,
    /// The steps that only read, each with its call, in that order.
    looks: Vec<(i64, Atomic)>,
    guide: Option<Box<dyn Guide>>,
    steps: AtomicU64,
    steps_max: u64,
    /// The latest call that any order has got past.
    reached: AtomicI64,
}

#[derive(Clone, Debug)]
struct Map;

impl Model for Map {
    type State = State;
    type Op = (Arc<Search>, usize, Timed);
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, (search, index, timed): &Self::Op) -> (bool, State) {
        // Porcupine keeps every state, so a large one counts as several steps. That bounds the memory.
        let cost = 1 + (state.facts.len() / 4 + state.taken.len() / 128) as u64;
        // Refusing every step unwinds the search at once.
        let has_steps = search.steps.fetch_add(cost, Relaxed) < search.steps_max;
        let next = has_steps.then(|| search.after(state, *index, timed)).flatten();
        if next.is_some() {
            search.reached.fetch_max(timed.called, Relaxed);
        }
        (next.is_some(), next.unwrap_or_default())
    }
}

impl Search {
    fn after(&self, state: &State, index: usize, &Timed { called, ref step, .. }: &Timed) -> Option<State> {
        let called_looks = state.called_looks.max(self.looks.partition_point(|look| look.0 <= called));
        let open = || state.open_looks.iter().copied().chain(state.called_looks..called_looks);
        let is_this =
            |&index: &usize| matches!(step, Step::Atomic(own) if own.number == self.looks[index].1.number);
        // Nothing is lost by taking such a read now. To try it at every later place too would double the search.
        if open().find(|&index| state.is_sure_of(&self.looks[index].1)).is_some_and(|index| !is_this(&index))
        {
            return None;
        }
        let filled = state.filled_after(step)?;
        let (facts, released) = state.after(step, self)?;
        let mut taken = state.taken.clone();
        if let Some(guide) = self.guide.as_ref().filter(|_| !facts.is_empty()) {
            taken.resize(taken.len().max(index + 1), false);
            taken[index] = true;
            if let Some(reached) = guide.dead_end(step, &taken, &facts) {
                self.reached.fetch_max(reached, Relaxed);
                return None;
            }
        }
        Some(State {
            facts,
            released,
            called_looks,
            open_looks: open().filter(|index| !is_this(index)).collect(),
            filled,
            taken,
        })
    }
}

impl State {
    fn has_leaders_of(&self, atomic: &Atomic) -> bool {
        self.released.iter().filter(|&&number| number == atomic.number).count() >= atomic.leaders
    }

    /// Whether `look` may come now, and would rule no value out.
    fn is_sure_of(&self, look: &Atomic) -> bool {
        let is_sure = |read: &Read| {
            let mut possible = self.facts.iter().filter(|fact| fact.key == read.key && fact.may_be_current);
            possible.next().is_some_and(|first| first.satisfies(read))
                && possible.all(|fact| fact.satisfies(read))
        };
        look.reads.iter().all(is_sure) && self.has_leaders_of(look)
    }

    /// `None` if `step` would change something between a fill and its read.
    fn filled_after(&self, step: &Step) -> Option<Option<u32>> {
        let Step::Atomic(Atomic { reads, writes, fills, .. }) = step else {
            return self.filled.is_none().then_some(None);
        };
        let is_unread = |&key: &u32| !reads.iter().any(|read| (read.key, read.seen) == (key, Seen::Present));
        match self.filled.filter(is_unread) {
            Some(key) => writes.is_empty().then_some(Some(key)),
            None => Some(fills.filter(|_| !self.facts.is_empty())),
        }
    }

    /// The facts and the released steps after `step`.
    fn after(&self, step: &Step, search: &Search) -> Option<(Vec<Fact>, Vec<u32>)> {
        let facts = match step {
            Step::Begin => search.first_facts.clone(),
            Step::Flush => {
                let current = self.facts.iter().filter(|fact| fact.may_be_current);
                Vec::from_iter(BTreeSet::from_iter(current.map(|&fact| Fact { flushed: fact.value, ..fact })))
            }
            Step::Crash => self.facts.iter().map(|&fact| Fact { may_be_current: true, ..fact }).collect(),
            Step::Atomic(atomic) if !self.facts.is_empty() => {
                return self.after_atomic(atomic, search.is_lossy);
            }
            Step::Atomic(_) | Step::End => Vec::new(),
        };
        Some((facts, self.released.clone()))
    }

    fn after_atomic(&self, atomic: &Atomic, is_lossy: bool) -> Option<(Vec<Fact>, Vec<u32>)> {
        if !self.has_leaders_of(atomic) {
            return None;
        }
        // One that may never have happened waits for the end, unless it changes something.
        let facts =
            apply(&self.facts, atomic, is_lossy).filter(|next| !atomic.is_optional || *next != self.facts)?;
        let others = self.released.iter().filter(|&&number| number != atomic.number);
        let mut released: Vec<_> = others.chain(&atomic.followers).copied().collect();
        released.sort_unstable();
        Some((facts, released))
    }
}

fn apply(facts: &[Fact], Atomic { reads, writes, .. }: &Atomic, is_lossy: bool) -> Option<Vec<Fact>> {
    if !reads.iter().all(|read| facts.iter().any(|fact| fact.satisfies(read))) {
        return None;
    }
    let mut facts = facts.to_vec();
    for read in reads {
        facts.iter().find(|fact| fact.satisfies(read))?;
        for fact in facts.iter_mut().filter(|fact| fact.key == read.key) {
            fact.may_be_current = fact.satisfies(read);
            fact.readers -= u32::from(fact.may_be_current && read.is_awaited);
        }
        let guesses = guesses(&facts, read.key);
        facts.retain(|fact| fact.key != read.key || guesses.contains(&fact.flushed));
    }
    for &Write { key, value, readers, .. } in writes {
        let guesses = guesses(&facts, key);
        for fact in facts.iter_mut().filter(|fact| fact.key == key) {
            if fact.readers > 0 {
                return None;
            }
            fact.may_be_current = false;
        }
        facts.retain(|fact| fact.key != key || is_lossy && fact.value != value);
        for flushed in guesses {
            let fact = Fact { key, flushed, value, may_be_current: true, readers };
            facts.insert(facts.partition_point(|other| *other < fact), fact);
        }
    }
    Some(facts)
}

/// The values that `key` may have had at the last flush, given what it may have now.
fn guesses(facts: &[Fact], key: u32) -> Vec<Option<u64>> {
    let current = facts.iter().filter(|fact| fact.key == key && fact.may_be_current);
    let mut guesses = Vec::from_iter(current.map(|fact| fact.flushed));
    guesses.dedup();
    guesses
}

/// How a search ended.
pub struct Outcome {
    /// `None` if it ran out of steps.
    pub has_order: Option<bool>,
    pub steps: u64,
    /// The latest call that any order got past.
    pub reached: i64,
}

/// Searches for an order of `steps`, which are sorted by their calls, from a map that has `facts`.
pub fn search(
    facts: Vec<Fact>,
    mut steps: Vec<Timed>,
    is_lossy: bool,
    steps_max: u64,
    guide: Option<Box<dyn Guide>>,
) -> Outcome {
    order::impose(&mut steps);
    let look = |timed: &Timed| match &timed.step {
        Step::Atomic(atomic) if atomic.writes.is_empty() => Some((timed.called, atomic.clone())),
        _ => None,
    };
    let looks = steps.iter().filter_map(look).collect();
    let search = Arc::new(Search {
        first_facts: facts,
        is_lossy,
        looks,
        guide,
        steps: 0.into(),
        steps_max,
        reached: 0.into(),
    });
    let operation = |(index, timed): (usize, Timed)| porcupine_rs::Operation::<Map> {
        client_id: None,
        call_time: timed.called,
        return_time: timed.end,
        op: (search.clone(), index, timed),
        metadata: None,
    };
    let is_found = check_operations(&steps.into_iter().enumerate().map(operation).collect::<Vec<_>>());
    let steps = search.steps.load(Relaxed);
    let has_order = (is_found || steps <= steps_max).then_some(is_found);
    Outcome { has_order, steps, reached: search.reached.load(Relaxed) }
}
