//! What a client has done since it connected.
//!
//! Each thread counts in a tally of its own, with plain loads and stores, and reads the clock for one
//! operation in [`SAMPLE_EVERY`]. Whoever asks adds the tallies up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use farleaf_common::Runtime;
use farleaf_fabric::Batch;
use thread_local::ThreadLocal;

use crate::Cost;

/// A prime, so that the samples do not fall in step with a caller's batches.
const SAMPLE_EVERY: u64 = 61;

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

/// A count that only one thread adds to.
#[derive(Default)]
struct Count(AtomicU64);

impl Count {
    #[inline]
    fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct OperationTally {
    begun: Count,
    ended: Count,
    errors: Count,
    sampled_ns: Count,
    samples: [Count; BOUNDS_NS.len() + 1],
}

#[derive(Default)]
struct Tally {
    round_trips: Count,
    verbs: Count,
    bytes: Count,
    operations: [OperationTally; Operation::ALL.len()],
}

/// One client's tallies. That of a thread which has ended goes to the next new thread.
#[derive(Default)]
pub struct Tallies(ThreadLocal<CachePadded<Tally>>);

/// An operation under way.
#[must_use]
pub struct Begun<'a> {
    tallies: &'a Tallies,
    operation: Operation,
    /// If it is sampled, the clock and its time at the start.
    sample: Option<(&'a dyn Runtime, Duration)>,
}

impl Tallies {
    #[inline]
    pub fn begin<'a>(&'a self, operation: Operation, clock: &'a dyn Runtime) -> Begun<'a> {
        let begun = &self.0.get_or_default().operations[operation as usize].begun;
        let sample = begun.get().is_multiple_of(SAMPLE_EVERY).then(|| (clock, clock.now()));
        begun.add(1);
        Begun { tallies: self, operation, sample }
    }

    #[inline]
    pub fn count(&self, batch: &Batch) {
        let tally = self.0.get_or_default();
        tally.round_trips.add(1);
        tally.verbs.add(batch.verbs().len() as u64);
        tally.bytes.add(batch.payload_bytes());
    }

    pub fn sum(&self) -> Metrics {
        let mut metrics = Metrics::default();
        for tally in &self.0 {
            metrics.cost.round_trips += tally.round_trips.get();
            metrics.cost.verbs += tally.verbs.get();
            metrics.cost.bytes += tally.bytes.get();
            for (sum, part) in metrics.operations.iter_mut().zip(&tally.operations) {
                sum.count += part.ended.get();
                sum.errors += part.errors.get();
                sum.sampled_time += Duration::from_nanos(part.sampled_ns.get());
                sum.samples.iter_mut().zip(&part.samples).for_each(|(sum, part)| *sum += part.get());
            }
        }
        metrics
    }
}

impl Begun<'_> {
    /// Counts it, and passes its outcome on.
    #[inline]
    pub fn end<T, E>(self, outcome: Result<T, E>) -> Result<T, E> {
        self.end_many(outcome.is_ok().into(), outcome.is_err().into());
        outcome
    }

    /// Counts operations that ran as one.
    #[inline]
    pub fn end_many(self, successes: u64, errors: u64) {
        // A task may have moved to another thread since it began.
        let tally = &self.tallies.0.get_or_default().operations[self.operation as usize];
        tally.ended.add(successes + errors);
        tally.errors.add(errors);
        if let Some((clock, start)) = self.sample
            && successes + errors > 0
        {
            let nanos = clock.now().saturating_sub(start).as_nanos() as u64;
            tally.sampled_ns.add(nanos);
            tally.samples[BOUNDS_NS.partition_point(|&bound| bound < nanos)].add(1);
        }
    }
}
