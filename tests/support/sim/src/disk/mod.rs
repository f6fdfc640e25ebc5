//! A simulated data folder that keeps only what POSIX promises: a file's bytes once the file is synced, and its
//! name once the folder is synced.
//!
//! Killing a process keeps the page cache. A power loss keeps a random part of what was not synced.

mod inode;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use farleaf_common::{Disk, File};
use parking_lot::Mutex;

use self::inode::Inode;
use crate::world::clock::{self, Nanos};
use crate::world::process::Process;
use crate::world::random;
use crate::world::recorder::trace;
use crate::world::trigger::{self, StepKind, StepSite};

type Names = BTreeMap<String, Arc<Mutex<Inode>>>;

/// A creation, a rename or a removal, each of which is atomic.
struct NameChange {
    from: Option<String>,
    to: Option<String>,
    inode: Arc<Mutex<Inode>>,
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        names.retain(|name, inode| Some(name) != self.from.as_ref() || !Arc::ptr_eq(inode, &self.inode));
        names.extend(self.to.clone().map(|to| (to, self.inode.clone())));
    }
}

/// What is wrong with a disk for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskFault {
    /// Files can be created, or grow, only in the space that others have given up since.
    Full,
    /// Syncs fail.
    Failing,
}

#[derive(Default)]
struct Folder {
    cached: Names,
    stored: Names,
    dirty: Vec<NameChange>,
    disk_fault: Option<(DiskFault, Nanos)>,
    /// What has been freed since the disk became full.
    room: usize,
    errors: u64,
    failed_syncs: u64,
}

impl Folder {
    fn name(&mut self, from: Option<&str>, to: Option<&str>, inode: Arc<Mutex<Inode>>) {
        let unlinked = self.cached.get(to.or(from).unwrap_or_default());
        self.room += unlinked.map_or(0, |inode| inode.lock().disk_bytes());
        let change = NameChange { from: from.map(str::to_owned), to: to.map(str::to_owned), inode };
        change.apply(&mut self.cached);
        self.dirty.push(change);
    }

    fn find(&self, name: &str) -> io::Result<Arc<Mutex<Inode>>> {
        self.cached.get(name).cloned().ok_or(io::ErrorKind::NotFound.into())
    }

    fn take_room(&mut self, bytes: usize) -> io::Result<()> {
        match self.room.checked_sub(bytes) {
            Some(left) => self.room = left,
            None => self.refuse_if(DiskFault::Full)?,
        }
        Ok(())
    }

    fn refuse_if(&mut self, disk_fault: DiskFault) -> io::Result<()> {
        if !self.disk_fault.is_some_and(|(ours, until)| ours == disk_fault && clock::now() < until) {
            return Ok(());
        }
        self.errors += 1;
        self.failed_syncs += u64::from(disk_fault == DiskFault::Failing);
        Err(if disk_fault == DiskFault::Full {
            io::ErrorKind::StorageFull.into()
        } else {
            io::Error::other("I/O error")
        })
    }
}

/// A server's disk, which outlives its processes.
#[derive(Clone, Default)]
pub struct Drive(Arc<Mutex<Folder>>);

impl Drive {
    pub fn mount(&self, process: Process) -> Arc<dyn Disk> {
        Arc::new(Mount { drive: self.clone(), process })
    }

    pub fn inject(&self, disk_fault: DiskFault, until: Nanos) {
        let mut folder = self.0.lock();
        (folder.disk_fault, folder.room) = (Some((disk_fault, until)), 0);
    }

    /// How many syncs it has failed.
    pub fn failed_syncs(&self) -> u64 {
        self.0.lock().failed_syncs
    }

    /// How many calls have failed because of an injected fault.
    pub fn errors(&self) -> u64 {
        self.0.lock().errors
    }

    pub fn lose_power(&self) {
        let Folder { cached, stored, dirty, .. } = &mut *self.0.lock();
        let share = random::pick(&[0.0, 0.5, 0.5, 1.0]);
        dirty.drain(..).filter(|_| random::chance(share)).for_each(|change| change.apply(stored));
        cached.clone_from(stored);
        stored.values().for_each(|inode| inode.lock().lose_power());
    }
}

/// One process's access to a drive.
#[derive(Clone)]
struct Mount {
    drive: Drive,
    process: Process,
}

impl Mount {
    /// Reports a disk step, at which a fault may be injected. A process that is killed here runs on to the end of
    /// its blocking job, but all its further changes fail.
    fn step(&self, what: &str, name: &str) -> io::Result<()> {
        if self.process.is_alive() {
            trace!(self.process, "disk {what} {name}");
            trigger::report_step(StepKind::Disk, StepSite { actor: self.process, server: None });
        }
        if self.process.is_alive() { Ok(()) } else { Err(io::Error::other("the process is dead")) }
    }

    fn handle(&self, name: &str, inode: Arc<Mutex<Inode>>) -> Box<dyn File> {
        Box::new(Handle { mount: self.clone(), name: name.to_owned(), inode })
    }
}

impl Disk for Mount {
    fn path(&self, name: &str) -> String {
        name.to_owned()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.drive.0.lock().cached.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(self.handle(name, self.drive.0.lock().find(name)?))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.step("create", name)?;
        let mut folder = self.drive.0.lock();
        if let Ok(inode) = folder.find(name) {
            inode.lock().resize(0);
        } else {
            folder.take_room(1)?;
            folder.name(None, Some(name), Arc::default());
        }
        Ok(self.handle(name, folder.find(name)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.step("rename", from)?;
        let mut folder = self.drive.0.lock();
        folder.find(from).map(|inode| folder.name(Some(from), Some(to), inode))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.step("remove", name)?;
        let mut folder = self.drive.0.lock();
        folder.find(name).map(|inode| folder.name(Some(name), None, inode))
    }

    fn allocate(&self, name: &str, bytes: u64) -> io::Result<()> {
        if self.open(name).is_err() {
            self.create(name)?;
        }
        self.step("allocate", name)?;
        let mut folder = self.drive.0.lock();
        let (inode, bytes) = (folder.find(name)?, bytes as usize);
        let old = inode.lock().allocated;
        folder.take_room(bytes.saturating_sub(old))?;
        folder.room += old.saturating_sub(bytes);
        inode.lock().allocated = bytes;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.step("sync", "the folder")?;
        let folder = &mut *self.drive.0.lock();
        folder.refuse_if(DiskFault::Failing)?;
        folder.stored.clone_from(&folder.cached);
        folder.dirty.clear();
        Ok(())
    }
}

struct Handle {
    mount: Mount,
    name: String,
    inode: Arc<Mutex<Inode>>,
}

impl File for Handle {
    fn bytes(&self) -> io::Result<u64> {
        Ok(self.inode.lock().cached.len() as u64)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let (inode, start) = (self.inode.lock(), offset as usize);
        into.copy_from_slice(
            inode.cached.get(start..start + into.len()).ok_or(io::ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }

    fn write_at(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        self.mount.step("write", &self.name)?;
        let mut inode = self.inode.lock();
        let growth = (offset as usize + from.len()).saturating_sub(inode.cached.len());
        let outcome = self.mount.drive.0.lock().take_room(growth);
        inode.write(
            offset as usize,
            if outcome.is_ok() { from } else { &from[..random::index(..=from.len() / 2)] },
        );
        outcome
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.mount.step("truncate", &self.name)?;
        self.inode.lock().resize(bytes as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.mount.step("sync", &self.name)?;
        self.mount
            .drive
            .0
            .lock()
            .refuse_if(DiskFault::Failing)
            .inspect_err(|_| self.inode.lock().fail_sync())?;
        self.inode.lock().sync();
        self.mount.step("synced", &self.name)
    }
}
