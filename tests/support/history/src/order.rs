//! Derives the orders between overlapping operations that their results force.
//!
//! Without them the search may place a write too early, and find that out only after it has tried every order of
//! the steps in between.

use std::collections::BTreeMap;

use crate::Seen;
use crate::steps::{Atomic, Step, Timed, Write};

/// The time spans of some steps, for overlap queries. Each entry has a step's call time and the latest end so far,
/// in the order of the calls.
#[derive(Default)]
struct Spans(Vec<(i64, i64)>);

impl Spans {
    fn push(&mut self, step: &Timed) {
        self.0.push((step.called, self.0.last().map_or(step.end, |&(_, end)| end.max(step.end))));
    }

    fn overlap(&self, start: i64, end: i64) -> bool {
        self.0[..self.0.partition_point(|&(called, _)| called <= end)]
            .last()
            .is_some_and(|last| last.1 >= start)
    }
}

/// The times at which keys can have become absent: through a delete, or through a crash.
#[derive(Default)]
struct Removals {
    deletes: BTreeMap<u32, Spans>,
    crashes: Spans,
}

impl Removals {
    fn of(steps: &[Timed]) -> Self {
        let mut removals = Self::default();
        for timed in steps {
            match &timed.step {
                Step::Crash => removals.crashes.push(timed),
                Step::Atomic(atomic) => (atomic.writes.iter().filter(|write| write.value.is_none()))
                    .for_each(|delete| removals.deletes.entry(delete.key).or_default().push(timed)),
                _ => {}
            }
        }
        removals
    }

    fn must_precede(&self, first: &Timed, second: &Timed) -> bool {
        let (Step::Atomic(Atomic { reads, writes, is_optional: false, .. }), Step::Atomic(later)) =
            (&first.step, &second.step)
        else {
            return false;
        };
        // If `first` came later, its write would replace the value of `second` before one of that value's readers,
        // with no crash to bring it back.
        let would_hide = |later: &Write| {
            let is_for_good = |(called, end)| first.end < called && !self.crashes.overlap(first.called, end);
            (first.end < later.last_read || later.late_read.is_some_and(is_for_good))
                && writes.iter().any(|own| own.key == later.key)
        };
        // If `first` came later, it could not have found the key absent, since nothing removes the value of
        // `second` in time.
        let has_missed = |later: &Write| {
            let mut removals = self.deletes.get(&later.key).into_iter().chain([&self.crashes]);
            reads.iter().any(|read| (read.key, read.seen) == (later.key, Seen::Absent))
                && !removals.any(|spans| spans.overlap(second.called, first.end))
        };
        later.writes.iter().any(|write| write.value.is_some() && (would_hide(write) || has_missed(write)))
    }
}

/// Records the forced orders in `steps`, which are sorted by their calls.
pub fn add_forced_orders(steps: &mut [Timed]) {
    let (removals, mut under_way, mut orders) = (Removals::of(steps), Vec::<usize>::new(), Vec::new());
    for (index, step) in steps.iter().enumerate() {
        under_way.retain(|&other| steps[other].end >= step.called);
        let pairs = under_way.iter().flat_map(|&other| [(other, index), (index, other)]);
        orders.extend(pairs.filter(|&(first, second)| removals.must_precede(&steps[first], &steps[second])));
        under_way.push(index);
    }
    for (first, second) in orders {
        if let Ok([Timed { step: Step::Atomic(first), .. }, Timed { step: Step::Atomic(later), .. }]) =
            steps.get_disjoint_mut([first, second])
        {
            first.successors.push(later.number);
            later.predecessors += 1;
        }
    }
}
