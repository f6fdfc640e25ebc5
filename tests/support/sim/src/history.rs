//! The history of a run. A write is entered with an unknown outcome before it is called, so the entry is
//! right if its client is killed or its future is dropped.

use std::cell::RefCell;

use farleaf_history::{Action, Operation, Violation, check};

use crate::world::clock::Nanos;
use crate::world::notes::trace;
use crate::world::process::Process;

/// What the keys of objects start with.
pub const OBJECT_PREFIX: &[u8] = b"object ";
const STEPS_MAX: u64 = 50_000_000;

#[derive(Default)]
pub struct History(RefCell<Vec<Option<Operation>>>);

/// Names an operation of a history.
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

    /// Objects are durable in every mode, so no crash excuses them.
    pub fn judge(&self) -> Result<(), Violation> {
        let is_on_an_object =
            |operation: &Operation| operation.action.keys().any(|key| key.starts_with(OBJECT_PREFIX));
        let (objects, rest): (Vec<_>, _) = self.0.take().into_iter().flatten().partition(is_on_an_object);
        check(&objects, STEPS_MAX).and_then(|()| check(&rest, STEPS_MAX))
    }
}
