//! The control page, by which a `shm` client learns that it must stop using the server's memory.
//!
//! Each client has one word of the page, and may use the memory for as long as that word holds the value in its
//! [`Permit`]. The word changes in three ways:
//!
//! - The server clears it to fence that client, and clears all of them when it stops.
//! - The kernel changes it when the server dies (see [`robust`](super::robust)). A client therefore never reads a
//!   dead server's memory after a new server has begun to take writes.
//! - A server that starts clears the page of any earlier server with the same name, if it sees the same `/dev/shm`.
//!   This covers a predecessor that is still running, or whose kernel has no robust futexes.
//!
//! The page is a named file for the sake of the third. A running server holds a lock on its file, so a server that
//! starts can also tell which files crashed servers have left behind, and removes them.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use super::robust::RobustWords;
use crate::error::Attempt;
use crate::{FabricError, Memory, handshake};

const CLIENTS_MAX: usize = 4096;
const PAGE_BYTES: usize = CLIENTS_MAX * 8;
const PREFIX: &str = "farleaf-control-";

/// A client's word in the control page, and the value that it holds for as long as the client may use the memory.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Permit {
    slot: u16,
    value: u64,
}

impl Permit {
    pub fn fits(&self, page: &Memory) -> bool {
        self.offset() + 8 <= page.len()
    }

    #[inline]
    pub fn is_valid(&self, page: &Memory) -> bool {
        page.load(self.offset()) == self.value
    }

    #[inline]
    fn offset(&self) -> u64 {
        u64::from(self.slot) * 8
    }
}

pub(super) struct ControlPage {
    pub file: File,
    path: PathBuf,
    page: RobustWords,
    /// How many permits have been granted. It is part of each permit's value, so that a revoked permit does not
    /// become valid again when its word is reused. The lock also makes finding and taking a free word one step.
    granted: Mutex<u32>,
}

impl ControlPage {
    pub fn create(name: &str) -> Result<Self, FabricError> {
        let folder =
            Some(PathBuf::from("/dev/shm")).filter(|shm| shm.is_dir()).unwrap_or_else(std::env::temp_dir);
        let name_prefix = format!("{PREFIX}{:016x}-", twox_hash::XxHash3_64::oneshot(name.as_bytes()));
        clear_old_pages(&folder, &name_prefix).attempting(format_args!(
            "shut out the clients of an earlier server through {}",
            folder.display()
        ))?;
        let path = folder.join(format!("{name_prefix}{:016x}", u64::from_le_bytes(handshake::random()?)));
        let create = || {
            let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
            file.lock()?;
            // Written, not just sized, so that a full file system is an error here and not a SIGBUS later.
            file.write_all_at(&[0; PAGE_BYTES], 0).map(|()| file)
        };
        let file = create()
            .inspect_err(|_| drop(fs::remove_file(&path)))
            .attempting(format_args!("create {} (make room there, or use the tcp fabric)", path.display()))?;
        Ok(Self { page: RobustWords::new(Memory::shared(&file)?)?, file, path, granted: Mutex::new(0) })
    }

    pub fn grant(&self) -> Result<Permit, FabricError> {
        let mut granted = self.granted.lock();
        *granted = granted.wrapping_add(1);
        let mut permits = (0..CLIENTS_MAX as u16)
            .map(|slot| Permit { slot, value: self.page.mortal_value(u64::from(slot) * 8, *granted) });
        let permit = permits.find(|permit| self.page.words.load(permit.offset()) == 0).ok_or_else(|| {
            FabricError::new(format!("the memory server has {CLIENTS_MAX} shm clients already: close some"))
        })?;
        self.page.words.store(permit.offset(), permit.value);
        Ok(permit)
    }

    pub fn revoke(&self, permit: Permit) {
        self.page.words.compare_swap(permit.offset(), permit.value, 0);
    }

    /// Revokes every permit and removes the file.
    pub fn retire(&self) {
        self.page.words.zero(0, PAGE_BYTES);
        let _ = fs::remove_file(&self.path);
    }
}

/// Clears and removes this user's pages whose name starts with `name_prefix`, or whose server has died.
fn clear_old_pages(folder: &Path, name_prefix: &str) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let Some(name) = name.to_str().filter(|name| name.starts_with(PREFIX)) else { continue };
        let clear = || {
            let about = entry.metadata()?;
            // A server locks its new page before it gives it its length, so a page of full length that is not locked
            // has no server.
            if about.is_file()
                && about.uid() == rustix::process::geteuid().as_raw()
                && about.len() == PAGE_BYTES as u64
            {
                let no_follow = OFlags::NOFOLLOW.bits() as i32;
                let file = OpenOptions::new().write(true).custom_flags(no_follow).open(entry.path())?;
                if name.starts_with(name_prefix) || file.try_lock().is_ok() {
                    file.write_all_at(&[0; PAGE_BYTES], 0)?;
                    fs::remove_file(entry.path())?;
                }
            }
            io::Result::Ok(())
        };
        match clear() {
            Err(error) if error.kind() != ErrorKind::NotFound && name.starts_with(name_prefix) => {
                return Err(error);
            }
            _ => {}
        }
    }
    Ok(())
}
