//! Runs a workload with `threads` × `depth` operations in flight.
//!
//! Each thread polls `depth` slots, and each slot performs one operation after another. The clock is read
//! only once per operation: the end of one is the start of the next. A latency therefore includes generating
//! the key and verifying the value.
//!
//! With a target rate, latency counts from the time at which the operation was due. A stall of the store, or
//! a late timer, then shows in the latency of every operation that it delayed.

mod measurements;
mod phase;
mod schedule;
mod slot;
mod timer;
mod worker;

use std::str::FromStr;
use std::time::Duration;

use crate::workload::THREADS_MAX;
use crate::{Error, Report, Store, Workload};
use phase::Phase;

const DEPTH_MAX: usize = 4096;

/// Which phases to perform.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phases {
    /// Insert the records.
    Load,
    /// Perform the operations, on records loaded earlier.
    Run,
    /// Load, then run unless the load had errors.
    Both,
}

impl FromStr for Phases {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "load" => Ok(Self::Load),
            "run" => Ok(Self::Run),
            "both" => Ok(Self::Both),
            _ => Err(Error::Setting(format!("the phase must be load, run or both, not {text:?}"))),
        }
    }
}

/// How to drive a workload.
#[derive(Clone, Debug)]
pub struct Options {
    /// Both by default.
    pub phases: Phases,
    /// Overrides the workload's `threadcount`.
    pub threads: Option<usize>,
    /// Operations in flight per thread; 1 by default.
    pub depth: usize,
    /// Times one operation in this many; 1 by default. Timing costs tens of nanoseconds, which narrows the gap
    /// between fast stores. Every operation is still counted and verified. Ignored with a target rate.
    pub time_every: u32,
    /// Fixes each thread's random choices. By default they differ from run to run.
    pub seed: Option<u64>,
    /// Whether to draw a progress bar when standard error is a terminal; true by default.
    pub progress: bool,
    /// A phase stops once a thread has seen nothing but store failures for this long; 30 s by default.
    pub failure_timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        let failure_timeout = Duration::from_secs(30);
        Self {
            phases: Phases::Both,
            threads: None,
            depth: 1,
            time_every: 1,
            seed: None,
            progress: true,
            failure_timeout,
        }
    }
}

/// Drives `workload` against `store`. Operations that go wrong are counted in [`Report::errors`].
pub fn run(store: &impl Store, workload: &Workload, options: &Options) -> Result<Report, Error> {
    let threads = options.threads.unwrap_or(workload.threads);
    for (name, count, limit) in [("threads", threads, THREADS_MAX), ("depth", options.depth, DEPTH_MAX)] {
        if !(1..=limit).contains(&count) {
            return Err(Error::Setting(format!("{name} must be from 1 to {limit}, not {count}")));
        }
    }
    if options.phases != Phases::Load && workload.operation_count.is_none() && workload.time_limit.is_none() {
        return Err(Error::Setting("the run would never end; set operationcount or maxexecutiontime".into()));
    }
    let mut report = Report::default();
    if options.phases != Phases::Run {
        report.load = Some(Phase::load(workload, options, threads).perform(store)?);
    }
    if options.phases != Phases::Load && report.errors() == 0 {
        report.run = Some(Phase::run(workload, options, threads).perform(store)?);
    }
    Ok(report)
}
