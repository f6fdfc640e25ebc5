//! The history of a run. A write is entered with an unknown outcome before it is called, so the entry is
//! right if its client is killed or its future is dropped.

use std::cell::RefCell;

use farleaf_history::{Action, Operation};

use crate::world::clock::Nanos;
use crate::world::notes::trace;
use crate::world::process::Process;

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

    pub fn take(&self) -> Vec<Operation> {
        self.0.take().into_iter().flatten().collect()
    }
}
