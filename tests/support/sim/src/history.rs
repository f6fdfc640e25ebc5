//! The history of a run: every call with its times and results, for the linearizability check at the end.
//!
//! A write is recorded with an unknown outcome before it is called, and corrected when it returns. So the history
//! is right even if the client is killed or the call is cancelled.

use std::cell::RefCell;

use farleaf_history::{Action, Operation, Violation, check};

use crate::world::clock::Nanos;
use crate::world::process::Process;
use crate::world::recorder::trace;

/// The prefix of object keys in the history.
pub const OBJECT_PREFIX: &[u8] = b"object ";
const STEPS_MAX: u64 = 50_000_000;

#[derive(Default)]
pub struct History(RefCell<Vec<Option<Operation>>>);

/// Identifies an operation in a history, so that it can be withdrawn.
#[derive(Clone, Copy)]
pub struct Entry(usize);

impl History {
    pub fn add(&self, process: Process, called: Nanos, returned: Option<Nanos>, action: Action) -> Entry {
        trace!(process, "{} {action}", if returned.is_some() { "done:" } else { "tries:" });
        let mut operations = self.0.borrow_mut();
        operations.push(Some(Operation { process: process.0, called, returned, action }));
        Entry(operations.len() - 1)
    }

    pub fn withdraw(&self, entry: Entry) {
        self.0.borrow_mut()[entry.0] = None;
    }

    /// Checks the history. Objects are checked on their own and without the crashes, since they are durable in
    /// every mode.
    pub fn check(&self) -> Result<(), Violation> {
        let is_on_an_object =
            |operation: &Operation| operation.action.keys().any(|key| key.starts_with(OBJECT_PREFIX));
        let (objects, rest): (Vec<_>, _) = self.0.take().into_iter().flatten().partition(is_on_an_object);
        check(&objects, STEPS_MAX).and_then(|()| check(&rest, STEPS_MAX))
    }
}
