//! The sequential model that porcupine runs operations against: a map whose unflushed writes a crash may undo.
//!
//! Porcupine needs each step to have one next state, but a crash allows many. So a state lists, for each key,
//! every value that it has had since the last flush, and marks those that it may have now. Without crashes each
//! key has exactly one such candidate.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use porcupine_rs::{Model, check_operations};

use crate::steps::{Atomic, Read, Step, Timed, Write};
use crate::{Seen, order};

/// A value that a key may have now, or may get back in a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    pub key: u32,
    /// The key's value at the last flush, in the scenario that this candidate belongs to. There are several
    /// scenarios if a crash before that flush left the value uncertain.
    flushed: Option<u64>,
    value: Option<u64>,
    may_be_current: bool,
    /// How many reads of this value must still be ordered before it is replaced.
    readers: u32,
}

impl Candidate {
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
    /// The candidates of all keys, sorted. It is empty once the history has ended.
    candidates: Vec<Candidate>,
    /// For each step that is waiting for predecessors, its number, once for each of them that has been ordered.
    /// Sorted.
    released: Vec<u32>,
    /// How many of the search's read-only steps were called before some step that has been ordered.
    called_read_only: usize,
    /// Those of them that have not been ordered themselves.
    pending_read_only: Vec<usize>,
    /// A key that has just been written only to explain its presence (see [`Atomic::explains_presence_of`]).
    /// Nothing may be written until a read has found it present.
    awaits_presence_read: Option<u32>,
    /// Whether each step has been ordered, up to the last that has. It is kept only for a [`Pruner`].
    taken: Vec<bool>,
}

/// Cuts off partial orders that cannot be completed.
pub trait Pruner: Debug + Send + Sync {
    /// If the order cannot be completed now that `step` is among the `taken` steps, returns the call time at which
    /// it gets stuck.
    fn dead_end(&self, step: &Step, taken: &[bool], candidates: &[Candidate]) -> Option<i64>;
}

/// Porcupine's hasher is slow, so the state is folded into one word first.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let values = self
            .candidates
            .iter()
            .filter(|candidate| candidate.may_be_current)
            .map(|candidate| candidate.value.unwrap_or(u64::MAX));
        hasher.write_u64(values.fold(0, |sum, value| sum.wrapping_mul(0x100_0000_01b3) ^ value));
    }
}

/// What the steps of one search share.
#[derive(Debug)]
struct Search {
    initial_candidates: Vec<Candidate>,
    /// Whether the history has crashes that may undo writes.
    is_lossy: bool,
    /// The steps that only read, each with its call, in that order.
    read_only_steps: Vec<(i64, Atomic)>,
    pruner: Option<Box<dyn Pruner>>,
    steps: AtomicU64,
    steps_max: u64,
    /// The latest call time that any partial order has got past. A violation is reported around it.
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
        let cost = 1 + (state.candidates.len() / 4 + state.taken.len() / 128) as u64;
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
        let called_read_only = state
            .called_read_only
            .max(self.read_only_steps.partition_point(|read_only| read_only.0 <= called));
        let open = || state.pending_read_only.iter().copied().chain(state.called_read_only..called_read_only);
        let is_this = |&index: &usize| matches!(step, Step::Atomic(own) if own.number == self.read_only_steps[index].1.number);
        // A read-only step that can be ordered now without ruling out any candidate must go first. That loses no
        // solution, and trying it at every later position too would double the search.
        if open()
            .find(|&index| state.is_sure_of(&self.read_only_steps[index].1))
            .is_some_and(|index| !is_this(&index))
        {
            return None;
        }
        let awaits_presence_read = state.awaits_presence_read_after(step)?;
        let (candidates, released) = state.after(step, self)?;
        let mut taken = state.taken.clone();
        if let Some(pruner) = self.pruner.as_ref().filter(|_| !candidates.is_empty()) {
            taken.resize(taken.len().max(index + 1), false);
            taken[index] = true;
            if let Some(reached) = pruner.dead_end(step, &taken, &candidates) {
                self.reached.fetch_max(reached, Relaxed);
                return None;
            }
        }
        Some(State {
            candidates,
            released,
            called_read_only,
            pending_read_only: open().filter(|index| !is_this(index)).collect(),
            awaits_presence_read,
            taken,
        })
    }
}

impl State {
    fn has_predecessors_of(&self, atomic: &Atomic) -> bool {
        self.released.iter().filter(|&&number| number == atomic.number).count() >= atomic.predecessors
    }

    /// Whether the read-only step may be ordered now, and would rule out no candidate.
    fn is_sure_of(&self, read_only: &Atomic) -> bool {
        let is_sure = |read: &Read| {
            let mut possible = self
                .candidates
                .iter()
                .filter(|candidate| candidate.key == read.key && candidate.may_be_current);
            possible.next().is_some_and(|first| first.satisfies(read))
                && possible.all(|candidate| candidate.satisfies(read))
        };
        read_only.reads.iter().all(is_sure) && self.has_predecessors_of(read_only)
    }

    /// The key that awaits a read of its presence after `step`. The outer `None` rejects the step, because it
    /// would change something before that read.
    fn awaits_presence_read_after(&self, step: &Step) -> Option<Option<u32>> {
        let Step::Atomic(Atomic { reads, writes, explains_presence_of, .. }) = step else {
            return self.awaits_presence_read.is_none().then_some(None);
        };
        let is_unread = |&key: &u32| !reads.iter().any(|read| (read.key, read.seen) == (key, Seen::Present));
        match self.awaits_presence_read.filter(is_unread) {
            Some(key) => writes.is_empty().then_some(Some(key)),
            None => Some(explains_presence_of.filter(|_| !self.candidates.is_empty())),
        }
    }

    /// The candidates and the released steps after `step`, or `None` if it cannot come next.
    fn after(&self, step: &Step, search: &Search) -> Option<(Vec<Candidate>, Vec<u32>)> {
        let candidates = match step {
            Step::Begin => search.initial_candidates.clone(),
            Step::Flush => {
                let current = self.candidates.iter().filter(|candidate| candidate.may_be_current);
                Vec::from_iter(BTreeSet::from_iter(
                    current.map(|&candidate| Candidate { flushed: candidate.value, ..candidate }),
                ))
            }
            Step::Crash => self
                .candidates
                .iter()
                .map(|&candidate| Candidate { may_be_current: true, ..candidate })
                .collect(),
            Step::Atomic(atomic) if !self.candidates.is_empty() => {
                return self.after_atomic(atomic, search.is_lossy);
            }
            Step::Atomic(_) | Step::End => Vec::new(),
        };
        Some((candidates, self.released.clone()))
    }

    fn after_atomic(&self, atomic: &Atomic, is_lossy: bool) -> Option<(Vec<Candidate>, Vec<u32>)> {
        if !self.has_predecessors_of(atomic) {
            return None;
        }
        // A step of unknown outcome is ordered here only if it changes something. Otherwise it is left until after
        // the end, where it has no effect.
        let candidates = apply(&self.candidates, atomic, is_lossy)
            .filter(|next| !atomic.is_optional || *next != self.candidates)?;
        let others = self.released.iter().filter(|&&number| number != atomic.number);
        let mut released: Vec<_> = others.chain(&atomic.successors).copied().collect();
        released.sort_unstable();
        Some((candidates, released))
    }
}

/// The candidates after an atomic step, or `None` if its reads do not hold or it replaces a value that still has
/// readers.
fn apply(
    candidates: &[Candidate],
    Atomic { reads, writes, .. }: &Atomic,
    is_lossy: bool,
) -> Option<Vec<Candidate>> {
    if !reads.iter().all(|read| candidates.iter().any(|candidate| candidate.satisfies(read))) {
        return None;
    }
    let mut candidates = candidates.to_vec();
    for read in reads {
        candidates.iter().find(|candidate| candidate.satisfies(read))?;
        for candidate in candidates.iter_mut().filter(|candidate| candidate.key == read.key) {
            candidate.may_be_current = candidate.satisfies(read);
            candidate.readers -= u32::from(candidate.may_be_current && read.is_awaited);
        }
        let flushed_values = flushed_values(&candidates, read.key);
        candidates
            .retain(|candidate| candidate.key != read.key || flushed_values.contains(&candidate.flushed));
    }
    for &Write { key, value, readers, .. } in writes {
        let flushed_values = flushed_values(&candidates, key);
        for candidate in candidates.iter_mut().filter(|candidate| candidate.key == key) {
            if candidate.readers > 0 {
                return None;
            }
            candidate.may_be_current = false;
        }
        candidates.retain(|candidate| candidate.key != key || is_lossy && candidate.value != value);
        for flushed in flushed_values {
            let candidate = Candidate { key, flushed, value, may_be_current: true, readers };
            candidates.insert(candidates.partition_point(|other| *other < candidate), candidate);
        }
    }
    Some(candidates)
}

/// The values that `key` may have had at the last flush, given the candidates that it may have now.
fn flushed_values(candidates: &[Candidate], key: u32) -> Vec<Option<u64>> {
    let current = candidates.iter().filter(|candidate| candidate.key == key && candidate.may_be_current);
    let mut flushed_values = Vec::from_iter(current.map(|candidate| candidate.flushed));
    flushed_values.dedup();
    flushed_values
}

/// How a search ended.
pub struct Outcome {
    /// `None` if it ran out of steps.
    pub has_order: Option<bool>,
    pub steps: u64,
    /// The latest call that any order got past.
    pub reached: i64,
}

/// Searches for an order of `steps`, which are sorted by their calls, starting from a map with these `candidates`.
pub fn search(
    candidates: Vec<Candidate>,
    mut steps: Vec<Timed>,
    is_lossy: bool,
    steps_max: u64,
    pruner: Option<Box<dyn Pruner>>,
) -> Outcome {
    order::add_forced_orders(&mut steps);
    let read_only = |timed: &Timed| match &timed.step {
        Step::Atomic(atomic) if atomic.writes.is_empty() => Some((timed.called, atomic.clone())),
        _ => None,
    };
    let read_only_steps = steps.iter().filter_map(read_only).collect();
    let search = Arc::new(Search {
        initial_candidates: candidates,
        is_lossy,
        read_only_steps,
        pruner,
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
