//! Explains failures that are due to the locked-memory limit, which the kernel reports only as "cannot allocate
//! memory".

use rustix::process::{Resource, getrlimit};

/// How much memory this process may pin, and has pinned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockedMemory {
    /// None if there is no limit. A process with `CAP_IPC_LOCK` may exceed it.
    pub limit_bytes: Option<u64>,
    /// What counts against the limit now.
    pub pinned_bytes: u64,
}

impl LockedMemory {
    /// Asks the kernel.
    pub fn query() -> Self {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let pinned = status.lines().find_map(|line| line.strip_prefix("VmPin:")?.strip_suffix("kB"));
        let pinned_kib: u64 = pinned.and_then(|kib| kib.trim().parse().ok()).unwrap_or(0);
        Self { limit_bytes: getrlimit(Resource::Memlock).current, pinned_bytes: pinned_kib << 10 }
    }

    /// If the limit does not allow `more_bytes` to be pinned, a message that gives the limit, the need and the fix.
    pub fn shortfall(&self, more_bytes: u64) -> Option<String> {
        let need_kib = self.pinned_bytes.saturating_add(more_bytes).div_ceil(1024);
        let limit_kib = self.limit_bytes.map(|limit| limit >> 10).filter(|limit| *limit < need_kib)?;
        Some(format!(
            "the locked-memory limit is {limit_kib} KiB and this process needs at least {need_kib} KiB. Raise it \
             with `ulimit -l unlimited`, `LimitMEMLOCK=infinity` in a systemd unit, or `--ulimit memlock=-1` for a \
             container"
        ))
    }
}
