//! Pins a client and its servers to different cores, to approximate running them on different hosts.

use anyhow::Result;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Runs `servers` on all of this thread's cores but the first, and then `client` on the first. The threads
/// and processes that each starts inherit its cores. If there is only one core, both use it.
pub fn on_separate_cores<S, T>(
    servers: impl FnOnce() -> Result<S>,
    client: impl FnOnce(S) -> Result<T>,
) -> Result<T> {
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
