//! Keeping a client and its servers on cores of their own, as they would be on hosts of their own.

use anyhow::Result;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Runs `servers` on all of this thread's cores but the first, and then `client` on the first. Threads and processes
/// that they start stay there. With only one core, they share it.
pub fn apart<S, T>(servers: impl FnOnce() -> Result<S>, client: impl FnOnce(S) -> Result<T>) -> Result<T> {
    let all = sched_getaffinity(None)?;
    let (mut first, mut others) = (all, all);
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| all.is_set(core));
    if let (Some(core), Some(_)) = (cores.next(), cores.next()) {
        first.clear();
        first.set(core);
        others.unset(core);
    }
    sched_setaffinity(None, &others)?;
    let outcome = servers().and_then(|started| {
        sched_setaffinity(None, &first)?;
        client(started)
    });
    sched_setaffinity(None, &all)?;
    outcome
}
