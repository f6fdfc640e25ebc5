//! The file `RESERVE`, which sets disk space aside for the next checkpoint.
//!
//! Only a checkpoint can delete the log, and it must write its own files first. So on a full disk a server without
//! a reserve could never free anything. A server grows the reserve before it appends to the log, and gives the
//! space back to the file system when a checkpoint needs it. The file's contents are never read.

use std::io;
use std::sync::Arc;

use super::file::WriteError;
use crate::Disk;

pub(super) const RESERVE: &str = "RESERVE";

/// The least that the file grows by, so that few appends have to wait for the file system.
const STEP_BYTES_MIN: u64 = 256 << 10;

/// Disk space that is set aside. Its methods block.
pub struct Reserve {
    disk: Arc<dyn Disk>,
    bytes: u64,
}

impl Reserve {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, bytes: 0 }
    }

    /// Makes sure that at least `bytes` are set aside.
    pub fn grow_to(&mut self, bytes: u64) -> Result<(), WriteError> {
        if bytes <= self.bytes {
            return Ok(());
        }
        self.resize(with_headroom(bytes)).or_else(|_| self.resize(bytes))
    }

    /// Shrinks or grows the reserve to about `bytes`, as far as there is room. It is called after a checkpoint.
    pub fn adjust_to(&mut self, bytes: u64) {
        let is_too_large = self.bytes > 2 * with_headroom(bytes);
        // The next append tries again, and reports the failure.
        let _ = if is_too_large { self.resize(with_headroom(bytes)) } else { self.grow_to(bytes) };
    }

    /// Gives the space back to the file system.
    pub fn release(&mut self) {
        self.bytes = 0;
        if let Err(error) = self.disk.remove(RESERVE)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(file = self.disk.path(RESERVE), %error, "cannot release the reserved disk space");
        }
    }

    fn resize(&mut self, bytes: u64) -> Result<(), WriteError> {
        if let Err(error) = self.disk.allocate(RESERVE, bytes) {
            if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
                return Err(WriteError::of_write(&self.disk.path(RESERVE), &error));
            }
            // Not every file system can set space aside, and the log is safe without it.
            tracing::debug!(file = self.disk.path(RESERVE), %error, "cannot reserve disk space");
        }
        self.bytes = bytes;
        Ok(())
    }
}

fn with_headroom(bytes: u64) -> u64 {
    bytes + (bytes / 8).max(STEP_BYTES_MIN)
}
