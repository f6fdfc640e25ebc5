//! Orders between overlapping operations that their results force. Told of them, the search does not take a
//! write too early, only to find out after trying every order of what lies between.

use std::collections::BTreeMap;

use crate::Seen;
use crate::steps::{Atomic, Step, Timed, Write};

/// Steps in the order of their calls, each with the latest end so far.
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

/// When keys can have become absent.
#[derive(Default)]
struct Losses {
    deletes: BTreeMap<u32, Spans>,
    crashes: Spans,
}

impl Losses {
    fn of(steps: &[Timed]) -> Self {
        let mut losses = Self::default();
        for timed in steps {
            match &timed.step {
                Step::Crash => losses.crashes.push(timed),
                Step::Atomic(atomic) => (atomic.writes.iter().filter(|write| write.value.is_none()))
                    .for_each(|delete| losses.deletes.entry(delete.key).or_default().push(timed)),
                _ => {}
            }
        }
        losses
    }

    fn must_precede(&self, first: &Timed, second: &Timed) -> bool {
        let (Step::Atomic(Atomic { reads, writes, is_optional: false, .. }), Step::Atomic(later)) =
            (&first.step, &second.step)
        else {
            return false;
        };
        // Otherwise it would come between that value and one of its readers, with no crash to undo it.
        let would_hide = |later: &Write| {
            let is_for_good = |(called, end)| first.end < called && !self.crashes.overlap(first.called, end);
            (first.end < later.last_read || later.late_read.is_some_and(is_for_good))
                && writes.iter().any(|own| own.key == later.key)
        };
        // Otherwise it would have seen that value, or a later one.
        let has_missed = |later: &Write| {
            let mut losses = self.deletes.get(&later.key).into_iter().chain([&self.crashes]);
            reads.iter().any(|read| (read.key, read.seen) == (later.key, Seen::Absent))
                && !losses.any(|spans| spans.overlap(second.called, first.end))
        };
        later.writes.iter().any(|write| write.value.is_some() && (would_hide(write) || has_missed(write)))
    }
}

/// Notes the forced orders in `steps`, which are sorted by their calls.
pub fn impose(steps: &mut [Timed]) {
    let (losses, mut under_way, mut orders) = (Losses::of(steps), Vec::<usize>::new(), Vec::new());
    for (index, step) in steps.iter().enumerate() {
        under_way.retain(|&other| steps[other].end >= step.called);
        let pairs = under_way.iter().flat_map(|&other| [(other, index), (index, other)]);
        orders.extend(pairs.filter(|&(first, second)| losses.must_precede(&steps[first], &steps[second])));
        under_way.push(index);
    }
    for (first, second) in orders {
        if let Ok([Timed { step: Step::Atomic(first), .. }, Timed { step: Step::Atomic(later), .. }]) =
            steps.get_disjoint_mut([first, second])
        {
            first.followers.push(later.number);
            later.leaders += 1;
        }
    }
}
