//! Judges what clients saw: is there one order of all operations that respects real time?
//!
//! A get, a put, a compare-and-swap, a transaction and a snapshot are all one [`Action::Atomic`], so
//! linearizability and strict serializability are the same question, and `porcupine-rs` answers it. Keys
//! that never meet in one operation are judged apart.
//!
//! The search is exponential in how many operations on one group of keys overlap, and its memory is
//! quadratic in their number. So give every write a value of its own, confine atomic operations on several
//! keys to small groups, and keep a group under about 20,000 operations. Every key starts absent.

mod lookahead;
mod model;
mod operation;
mod order;
mod partition;
mod steps;
#[cfg(test)]
mod tests;

use std::fmt;

pub use operation::{Action, Key, Operation, Seen};

use crate::lookahead::Lookahead;
use crate::model::{Fact, Guide};
use crate::partition::Group;

const EVIDENCE_BEFORE: usize = 30;
const EVIDENCE_AFTER: usize = 10;

/// Why a history was not accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Which promise.
    pub kind: ViolationKind,
    /// The operations around the place, in the order of their calls.
    pub evidence: Vec<Operation>,
}

/// What is wrong with a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ViolationKind {
    /// A scan's keys were out of order, repeated, or outside its range.
    Disorder,
    /// A value was read that no write of that key can have stored.
    FromNowhere,
    /// No order of the operations explains their results.
    NoOrder,
    /// The search ran out of steps. That is no pass.
    Undecided,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            ViolationKind::Disorder => "a scan is out of order or out of its range:",
            ViolationKind::FromNowhere => "a value was read that nobody wrote:",
            ViolationKind::NoOrder => "no order explains these operations:",
            ViolationKind::Undecided => "the checker ran out of steps near these operations:",
        })?;
        self.evidence.iter().try_for_each(|operation| write!(f, "\n  {operation}"))
    }
}

impl std::error::Error for Violation {}

/// Judges a history, in which calls that certainly had no effect are left out.
///
/// A group of keys gets `steps_max` steps, and if need be twice as many again. It is a count and not a time, so
/// that the verdict does not depend on the machine; ten million steps take a few seconds.
pub fn check(history: &[Operation], steps_max: u64) -> Result<(), Violation> {
    partition::by_keys(history)?.iter().try_for_each(|group| match judge(group, steps_max, false) {
        // The guide makes a long history slow, so it is the second resort.
        Err(Violation { kind: ViolationKind::Undecided, .. }) => judge(group, steps_max, true),
        verdict => verdict,
    })
}

fn judge(group: &Group<'_>, steps_max: u64, is_guided: bool) -> Result<(), Violation> {
    let is_lossy = group.iter().any(|operation| operation.action == Action::Crash);
    let (steps, keys) = steps::of(group)?;
    let guide =
        is_guided.then(|| Box::new(Lookahead::new(&steps, keys, is_lossy, steps_max)) as Box<dyn Guide>);
    let outcome = model::search((0..keys).map(Fact::absent).collect(), steps, is_lossy, steps_max, guide);
    let kind = match outcome.has_order {
        Some(true) => return Ok(()),
        Some(false) => ViolationKind::NoOrder,
        None => ViolationKind::Undecided,
    };
    let stuck = group.partition_point(|operation| operation.called as i64 <= outcome.reached);
    let is_relevant = |&(index, operation): &(usize, &Operation)| {
        index + EVIDENCE_BEFORE >= stuck || operation.returned.is_none()
    };
    let before = group.iter().map(AsRef::as_ref).enumerate().take(stuck + EVIDENCE_AFTER);
    Err(Violation {
        kind,
        evidence: before.filter(is_relevant).map(|(_, operation)| operation.clone()).collect(),
    })
}
