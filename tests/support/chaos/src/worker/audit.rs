//! The final audit of a cluster without load: its trees are consistent, a vacuum leaves no garbage, and every part
//! of the key space takes writes.

use std::time::Duration;

use farleaf::CheckReport;

use super::calls::Caller;
use super::values::{KEY_GROUPS, KEYS_PER_GROUP};
use super::{Worker, retry_until_success};
use crate::Outcome;

/// One vacuum may not be enough: it leaves young status records alone, and a background sweep may run beside it.
const VACUUMS_MAX: u32 = 30;
/// One key in this many is written, so that the audit runs into any lock that was left behind.
const PROBE_STRIDE: usize = 8;

pub fn run(worker: &Worker) -> Outcome {
    check(worker)?;
    let mut caller = Caller::new(worker, 0);
    until_done(|| caller.total())?;
    for key_group in 0..KEY_GROUPS {
        caller.key_group = key_group;
        until_done(|| caller.scan(0..KEYS_PER_GROUP, false))?;
    }
    vacuum(worker)?;
    for key_group in 0..KEY_GROUPS {
        caller.key_group = key_group;
        until_done(|| caller.scan(0..KEYS_PER_GROUP, true))?;
        until_done(|| caller.put_many((0..KEYS_PER_GROUP).step_by(PROBE_STRIDE)))?;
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
    let report = retry_until_success(|| worker.client.check())?;
    if report.problems.is_empty() {
        Ok(report)
    } else {
        Err(format!("check found {:#?}", report.problems).into())
    }
}

fn vacuum(worker: &Worker) -> Outcome {
    for _ in 0..VACUUMS_MAX {
        let (swept, report) = (retry_until_success(|| worker.client.vacuum())?, check(worker)?);
        if swept.is_complete && report.strays == 0 && report.unfinished == 0 {
            return Ok(());
        }
        std::thread::sleep(worker.settings.heartbeat_interval());
    }
    Err(format!("{VACUUMS_MAX} vacuums left work undone: {:?}", check(worker)?).into())
}
