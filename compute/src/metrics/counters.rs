//! Collecting metrics cheaply enough for every get.
//!
//! Each thread has counters of its own, which it updates with plain loads and stores, and it reads the clock for only
//! one operation in [`SAMPLE_EVERY`]. Whoever asks for the metrics adds up the counters of all threads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use farleaf_common::Runtime;
use farleaf_fabric::Batch;
use thread_local::ThreadLocal;

use super::{BOUNDS_NS, Metrics, Operation};

/// A prime, so that the samples do not fall in step with a caller's batches.
const SAMPLE_EVERY: u64 = 61;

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
struct OperationCounters {
    begun: Count,
    ended: Count,
    errors: Count,
    sampled_ns: Count,
    samples: [Count; BOUNDS_NS.len() + 1],
}

#[derive(Default)]
struct ThreadCounters {
    round_trips: Count,
    verbs: Count,
    bytes: Count,
    operations: [OperationCounters; Operation::ALL.len()],
}

/// One client's counters. Those of a thread that has ended are taken over by the next new thread.
#[derive(Default)]
pub struct Counters(ThreadLocal<CachePadded<ThreadCounters>>);

/// An operation under way.
#[must_use]
pub struct RunningOperation<'a> {
    counters: &'a Counters,
    operation: Operation,
    /// If it is sampled, the clock and its time at the start.
    sample: Option<(&'a dyn Runtime, Duration)>,
}

impl Counters {
    #[inline]
    pub fn begin<'a>(&'a self, operation: Operation, clock: &'a dyn Runtime) -> RunningOperation<'a> {
        let begun = &self.0.get_or_default().operations[operation as usize].begun;
        let sample = begun.get().is_multiple_of(SAMPLE_EVERY).then(|| (clock, clock.now()));
        begun.add(1);
        RunningOperation { counters: self, operation, sample }
    }

    #[inline]
    pub fn count(&self, batch: &Batch) {
        let thread = self.0.get_or_default();
        thread.round_trips.add(1);
        thread.verbs.add(batch.verbs().len() as u64);
        thread.bytes.add(batch.payload_bytes());
    }

    pub fn sum(&self) -> Metrics {
        let mut metrics = Metrics::default();
        for thread in &self.0 {
            metrics.cost.round_trips += thread.round_trips.get();
            metrics.cost.verbs += thread.verbs.get();
            metrics.cost.bytes += thread.bytes.get();
            for (sum, part) in metrics.operations.iter_mut().zip(&thread.operations) {
                sum.count += part.ended.get();
                sum.errors += part.errors.get();
                sum.sampled_time += Duration::from_nanos(part.sampled_ns.get());
                sum.samples.iter_mut().zip(&part.samples).for_each(|(sum, part)| *sum += part.get());
            }
        }
        metrics
    }
}

impl RunningOperation<'_> {
    /// Counts the operation as a success or an error, and returns its outcome.
    #[inline]
    pub fn end<T, E>(self, outcome: Result<T, E>) -> Result<T, E> {
        self.end_many(outcome.is_ok().into(), outcome.is_err().into());
        outcome
    }

    /// Counts several operations that ran together.
    #[inline]
    pub fn end_many(self, successes: u64, errors: u64) {
        // A task may have moved to another thread since it began.
        let thread = &self.counters.0.get_or_default().operations[self.operation as usize];
        thread.ended.add(successes + errors);
        thread.errors.add(errors);
        if let Some((clock, start)) = self.sample
            && successes + errors > 0
        {
            let nanos = clock.now().saturating_sub(start).as_nanos() as u64;
            thread.sampled_ns.add(nanos);
            thread.samples[BOUNDS_NS.partition_point(|&bound| bound < nanos)].add(1);
        }
    }
}
