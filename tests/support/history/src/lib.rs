//! Checks a history of calls: is there one order of all operations that explains their results and respects real
//! time?
//!
//! A get, a put, a compare-and-swap, a transaction and a snapshot are all modelled as one [`Action::Atomic`]. So
//! linearizability and strict serializability become the same question, which `porcupine-rs` answers. Keys that
//! never appear in the same operation are checked separately.
//!
//! The search is exponential in how many operations on one group of keys overlap, and its memory is quadratic in
//! their number. So give every write a unique value, confine atomic operations on several keys to small groups,
//! and keep a group under about 20,000 operations. Every key starts absent.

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
use crate::model::{Candidate, Pruner};
use crate::partition::Group;

const EVIDENCE_BEFORE: usize = 30;
const EVIDENCE_AFTER: usize = 10;

/// Why a history was not accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// What kind of violation it is.
    pub kind: ViolationKind,
    /// The operations around the point where the search failed, in the order of their calls.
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
    /// The search ran out of steps before it could decide. That counts as a failure.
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

/// Checks a history. The caller leaves out the calls that certainly had no effect.
///
/// Each group of keys gets `steps_max` search steps, and if that is not enough, twice as many for a search with
/// pruning. The limit is a count and not a time, so that the verdict does not depend on the machine. Ten million
/// steps take a few seconds.
pub fn check(history: &[Operation], steps_max: u64) -> Result<(), Violation> {
    partition::by_keys(history)?.iter().try_for_each(|group| match check_group(group, steps_max, false) {
        // Pruning slows down a long and easy history, so it is used only when the plain search gives up.
        Err(Violation { kind: ViolationKind::Undecided, .. }) => check_group(group, steps_max, true),
        verdict => verdict,
    })
}

fn check_group(group: &Group<'_>, steps_max: u64, is_pruned: bool) -> Result<(), Violation> {
    let is_lossy = group.iter().any(|operation| operation.action == Action::Crash);
    let (steps, keys) = steps::of(group)?;
    let pruner =
        is_pruned.then(|| Box::new(Lookahead::new(&steps, keys, is_lossy, steps_max)) as Box<dyn Pruner>);
    let outcome =
        model::search((0..keys).map(Candidate::absent).collect(), steps, is_lossy, steps_max, pruner);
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
