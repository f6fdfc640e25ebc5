//! What a client has done since it connected: operations, errors, latencies, and the cost at the fabric.

mod counters;
mod meter;

use std::time::Duration;

pub use self::counters::{Counters, RunningOperation};
pub use self::meter::{Cost, Meter};

/// The upper bounds of the latency buckets, from 500 ns to 10 s. One more bucket takes the rest.
const BOUNDS_NS: [u64; 23] = {
    let (mut bounds, mut index) = ([0; 23], 0);
    while index < bounds.len() {
        bounds[index] = [500, 1_000, 2_500][index % 3] * 10u64.pow(index as u32 / 3);
        index += 1;
    }
    bounds
};

/// A kind of operation. Batches, swaps and updates count as the gets and writes that they are made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Reading one key.
    Get,
    /// Storing one key, on a condition or not.
    Put,
    /// Deleting one key.
    Delete,
    /// One step of a scan to its next leaf, or to its end.
    Scan,
    /// Committing a transaction. A conflict counts as an error.
    Commit,
}

impl Operation {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Get, Self::Put, Self::Delete, Self::Scan, Self::Commit];

    /// Its name in metrics.
    pub fn name(self) -> &'static str {
        ["get", "put", "delete", "scan", "commit"][self as usize]
    }
}

/// What a client and all its clones have done since it connected.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Metrics {
    /// What it has sent to memory servers, background work included.
    pub cost: Cost,
    operations: [OperationMetrics; Operation::ALL.len()],
}

impl Metrics {
    /// The figures of one kind of operation.
    pub fn of(&self, operation: Operation) -> &OperationMetrics {
        &self.operations[operation as usize]
    }
}

/// The figures of one kind of [`Operation`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OperationMetrics {
    /// How many have ended, well or not.
    pub count: u64,
    /// How many of those failed.
    pub errors: u64,
    /// The time that the sampled ones took, in all. About one in 60 is sampled.
    pub sampled_time: Duration,
    samples: [u64; BOUNDS_NS.len() + 1],
}

impl OperationMetrics {
    /// A histogram of the samples: each bucket's upper bound and count. The last bound is [`Duration::MAX`].
    pub fn latencies(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS_NS.into_iter().map(Duration::from_nanos).chain([Duration::MAX]).zip(self.samples)
    }
}
