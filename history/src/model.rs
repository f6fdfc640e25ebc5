//! The map that porcupine runs operations against.
//!
//! Porcupine wants one next state, and a crash allows many. So a state lists, for each key, every value
//! that it has had since the last flush, and marks those that it may have now. Without crashes that is one.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use porcupine_rs::{Model, check_operations};

use crate::partition::Group;
use crate::steps::{self, Atomic, Read, Step, Timed, Write};
use crate::{Action, Operation, Seen, Violation, ViolationKind, order};

const EVIDENCE_BEFORE: usize = 30;
const EVIDENCE_AFTER: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Fact {
    key: u32,
    value: Option<u64>,
    may_be_current: bool,
    /// Reads that have to come before the value is replaced.
    readers: u32,
}

impl Fact {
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
    is_lossy: bool,
    /// The steps that only read, each with its call, in that order.
    looks: Vec<(i64, Atomic)>,
    steps: AtomicU64,
    steps_max: u64,
    /// The latest call that any order has got past.
    reached: AtomicI64,
}

#[derive(Clone, Debug)]
struct Map;

impl Model for Map {
    type State = State;
    type Op = (Arc<Search>, i64, Step);
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, (search, called, step): &Self::Op) -> (bool, State) {
        // Porcupine keeps every state, so a large one counts as several steps. That bounds the memory.
        let cost = 1 + state.facts.len() as u64 / 4;
        // Refusing every step unwinds the search at once.
        let has_steps = search.steps.fetch_add(cost, Relaxed) < search.steps_max;
        let next = has_steps.then(|| search.after(state, *called, step)).flatten();
        if next.is_some() {
            search.reached.fetch_max(*called, Relaxed);
        }
        (next.is_some(), next.unwrap_or_default())
    }
}

impl Search {
    fn after(&self, state: &State, called: i64, step: &Step) -> Option<State> {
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
        let (facts, released) = state.after(step, self.is_lossy)?;
        Some(State {
            facts,
            released,
            called_looks,
            open_looks: open().filter(|index| !is_this(index)).collect(),
            filled,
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
    fn after(&self, step: &Step, is_lossy: bool) -> Option<(Vec<Fact>, Vec<u32>)> {
        let facts = match step {
            Step::Begin { keys } => {
                (0..*keys).map(|key| Fact { key, value: None, may_be_current: true, readers: 0 }).collect()
            }
            Step::Flush => self.facts.iter().copied().filter(|fact| fact.may_be_current).collect(),
            Step::Crash => self.facts.iter().map(|&fact| Fact { may_be_current: true, ..fact }).collect(),
            Step::Atomic(atomic) if !self.facts.is_empty() => return self.after_atomic(atomic, is_lossy),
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
    }
    for &Write { key, value, readers, .. } in writes {
        for fact in facts.iter_mut().filter(|fact| fact.key == key) {
            if fact.readers > 0 {
                return None;
            }
            fact.may_be_current = false;
        }
        facts.retain(|fact| fact.key != key || is_lossy && fact.value != value);
        let fact = Fact { key, value, may_be_current: true, readers };
        facts.insert(facts.partition_point(|other| *other < fact), fact);
    }
    Some(facts)
}

pub fn search(group: &Group<'_>, steps_max: u64) -> Result<(), Violation> {
    let is_lossy = group.iter().any(|operation| operation.action == Action::Crash);
    let mut steps = steps::of(group)?;
    order::impose(&mut steps);
    let look = |timed: &Timed| match &timed.step {
        Step::Atomic(atomic) if atomic.writes.is_empty() => Some((timed.called, atomic.clone())),
        _ => None,
    };
    let looks = steps.iter().filter_map(look).collect();
    let search = Arc::new(Search { is_lossy, looks, steps: 0.into(), steps_max, reached: 0.into() });
    let operation = |Timed { called: call_time, end: return_time, step }| porcupine_rs::Operation::<Map> {
        client_id: None,
        call_time,
        return_time,
        op: (search.clone(), call_time, step),
        metadata: None,
    };
    if check_operations(&steps.into_iter().map(operation).collect::<Vec<_>>()) {
        return Ok(());
    }
    let stuck = group.partition_point(|operation| operation.called as i64 <= search.reached.load(Relaxed));
    let is_relevant = |&(index, operation): &(usize, &Operation)| {
        index + EVIDENCE_BEFORE >= stuck || operation.returned.is_none()
    };
    let before = group.iter().map(AsRef::as_ref).enumerate().take(stuck + EVIDENCE_AFTER);
    let is_decided = search.steps.load(Relaxed) <= steps_max;
    Err(Violation {
        kind: if is_decided { ViolationKind::NoOrder } else { ViolationKind::Undecided },
        evidence: before.filter(is_relevant).map(|(_, operation)| operation.clone()).collect(),
    })
}
