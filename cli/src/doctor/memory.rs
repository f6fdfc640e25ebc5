//! Checks this host's limits on locked, shared and ordinary memory.

use farleaf_fabric::rdma::LockedMemory;
use farleaf_text::format_size;

use super::finding::{Finding, Level};

/// Enough for the control pages of a host's memory servers. Their data is in memfds, which take no room in this
/// folder.
const SHARED_BYTES_MIN: u64 = 1 << 20;
const SHARED_FOLDER: &str = "/dev/shm";

/// A limit is only a note. If it is too low for this client, the READs from the servers fail and say so.
pub fn locked(locked: LockedMemory) -> Finding {
    let Some(limit_bytes) = locked.limit_bytes else { return Level::Ok.about("locked memory", "unlimited") };
    Level::Note.about(
        "locked memory",
        format_args!(
            "limited to {}, and verbs pins a memory server's --memory and a client's buffers; raise it with \
             `ulimit -l unlimited` or `LimitMEMLOCK=infinity`",
            format_size(limit_bytes)
        ),
    )
}

/// `severity` is the level to report if there is no room.
pub fn shared(severity: Level) -> Finding {
    let subject = "shared memory";
    match rustix::fs::statvfs(SHARED_FOLDER).map(|folder| folder.f_bavail.saturating_mul(folder.f_frsize)) {
        Ok(free) if free >= SHARED_BYTES_MIN => {
            Level::Ok.about(subject, format_args!("{} free in {SHARED_FOLDER}", format_size(free)))
        }
        Ok(free) => severity.about(
            subject,
            format_args!(
                "only {} free in {SHARED_FOLDER}, where shm servers keep a page; delete files there, or \
                 enlarge it with `mount -o remount,size=64M {SHARED_FOLDER}`",
                format_size(free)
            ),
        ),
        Err(error) => Level::Note.about(
            subject,
            format_args!(
                "{SHARED_FOLDER}: {error}; mount a tmpfs there, or shm servers use the temporary folder"
            ),
        ),
    }
}

/// The memory that is available, which bounds the `--memory` of servers on this host.
pub fn available() -> Option<Finding> {
    let figures = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kib = figures.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.strip_suffix("kB"))?;
    let bytes = kib.trim().parse::<u64>().ok()? << 10;
    Some(Level::Ok.about("memory", format_args!("{} available", format_size(bytes))))
}
