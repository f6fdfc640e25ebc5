//! The last look at a quiet cluster: it is whole, holds nothing left over, and takes writes everywhere.

use std::time::Duration;

use farleaf::CheckReport;

use super::calls::Caller;
use super::values::{SHELF_KEYS, SHELVES};
use super::{Worker, insist};
use crate::Outcome;

/// A status record is left alone for a tenth of a lease, and a sweep may race the audit's own.
const VACUUMS_MAX: u32 = 30;
/// Every so many keys are written, to meet any lock that was left behind.
const PROBE_STRIDE: usize = 8;

pub fn run(worker: &Worker) -> Outcome {
    check(worker)?;
    let mut caller = Caller::new(worker, 0);
    until_done(|| caller.total())?;
    for shelf in 0..SHELVES {
        caller.shelf = shelf;
        until_done(|| caller.scan(0..SHELF_KEYS, false))?;
    }
    vacuum(worker)?;
    for shelf in 0..SHELVES {
        caller.shelf = shelf;
        until_done(|| caller.scan(0..SHELF_KEYS, true))?;
        until_done(|| caller.put_many((0..SHELF_KEYS).step_by(PROBE_STRIDE)))?;
    }
    until_done(|| caller.flush())
}

fn until_done<T>(mut call: impl FnMut() -> Outcome<Option<T>>) -> Outcome {
    while call()?.is_none() {
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

fn check(worker: &Worker) -> Outcome<CheckReport> {
    let report = insist(|| worker.client.check())?;
    if report.problems.is_empty() {
        Ok(report)
    } else {
        Err(format!("check found {:#?}", report.problems).into())
    }
}

fn vacuum(worker: &Worker) -> Outcome {
    for _ in 0..VACUUMS_MAX {
        let (swept, report) = (insist(|| worker.client.vacuum())?, check(worker)?);
        if swept.is_complete && report.strays == 0 && report.unfinished == 0 {
            return Ok(());
        }
        std::thread::sleep(worker.settings.heartbeat_interval());
    }
    Err(format!("{VACUUMS_MAX} vacuums left work undone: {:?}", check(worker)?).into())
}
