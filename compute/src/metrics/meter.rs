//! Counting what operations cost at the fabric.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use farleaf_fabric::Batch;

/// What was sent to memory servers, retries, splits and merges included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// Batches of verbs.
    pub round_trips: u64,
    /// READs, WRITEs and atomics.
    pub verbs: u64,
    /// Their payload, in both directions.
    pub bytes: u64,
}

/// A running total of [`Cost`].
#[derive(Debug, Default)]
pub struct Meter {
    round_trips: AtomicU64,
    verbs: AtomicU64,
    bytes: AtomicU64,
}

impl Meter {
    /// The total so far.
    pub fn cost(&self) -> Cost {
        Cost {
            round_trips: self.round_trips.load(Relaxed),
            verbs: self.verbs.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
        }
    }

    pub(crate) fn count(&self, batch: &Batch) {
        self.round_trips.fetch_add(1, Relaxed);
        self.verbs.fetch_add(batch.verbs().len() as u64, Relaxed);
        self.bytes.fetch_add(batch.payload_bytes(), Relaxed);
    }
}
