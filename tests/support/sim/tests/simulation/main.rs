//! The simulator runs that are part of CI.

mod disks;
mod regressions;
mod seeds;

use std::ops::{ControlFlow, Range};

use farleaf_sim::{Plan, Report, Tally, run_many};

fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[track_caller]
fn expect_success(report: &Report) {
    if let Some(failure) = &report.failure {
        panic!("seed {} failed: {failure}", report.seed);
    }
}

/// Runs the plan of each number, and returns the sum of their tallies. Panics if any run fails.
fn run_all(numbers: Range<u64>, plan: impl Fn(u64) -> Plan + Sync) -> Tally {
    let (mut tally, mut failed) = (Tally::default(), None);
    run_many(numbers, threads(), plan, |report| {
        tally.add(&report.tally);
        if report.failure.is_none() {
            return ControlFlow::Continue(());
        }
        failed = Some(report);
        ControlFlow::Break(())
    });
    failed.inspect(expect_success);
    tally
}
