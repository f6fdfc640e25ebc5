//! The limits on this host's memory.

use farleaf_fabric::rdma::LockedMemory;
use farleaf_text::format_size;

use super::finding::{Finding, Level};

/// Room for the control pages of a host's servers. Their data is in memfds, which this folder does not bound.
const SHARED_BYTES_MIN: u64 = 1 << 20;
const SHARED_FOLDER: &str = "/dev/shm";

/// A limit is never a failure by itself: whether it is too low shows in the round trips.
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

/// `lack` is how bad it is if there is no room.
pub fn shared(lack: Level) -> Finding {
    let subject = "shared memory";
    match rustix::fs::statvfs(SHARED_FOLDER).map(|folder| folder.f_bavail.saturating_mul(folder.f_frsize)) {
        Ok(free) if free >= SHARED_BYTES_MIN => {
            Level::Ok.about(subject, format_args!("{} free in {SHARED_FOLDER}", format_size(free)))
        }
        Ok(free) => lack.about(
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

/// What bounds the `--memory` of servers on this host.
pub fn available() -> Option<Finding> {
    let figures = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kib = figures.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.strip_suffix("kB"))?;
    let bytes = kib.trim().parse::<u64>().ok()? << 10;
    Some(Level::Ok.about("memory", format_args!("{} available", format_size(bytes))))
}
