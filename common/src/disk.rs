//! A server's data folder, as a trait that the simulator can implement too, and the real implementation.
//!
//! The folder is flat, and promises only what POSIX does. A file's contents are durable once the file is synced. Its
//! creation, renaming or removal is durable once the folder is synced.

use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::{ErrorKind, Result};

/// A server's data folder. Every call may block.
pub trait Disk: Send + Sync {
    /// The full path of a file of this folder, for messages.
    fn path(&self, name: &str) -> String;
    /// The names of the files, sorted.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Opens a file that exists, to read and write.
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Creates an empty file, or empties one.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Renames a file, replacing any of that name in the same step.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Gives a file exactly this size, with disk space behind all of it, and creates the file if need be. Its
    /// contents are unspecified. After an error the file may hold a part of the space.
    fn allocate(&self, name: &str, bytes: u64) -> io::Result<()>;
    /// Makes creations, renames and removals durable.
    fn sync(&self) -> io::Result<()>;
}

/// An open file.
pub trait File: Send + Sync {
    /// The file's size.
    fn bytes(&self) -> io::Result<u64>;
    /// Fills `into`, or fails.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
    /// Writes all of `from`, or fails.
    fn write_at(&self, offset: u64, from: &[u8]) -> io::Result<()>;
    /// Cuts the file to `bytes`.
    fn truncate(&self, bytes: u64) -> io::Result<()>;
    /// Makes the contents and the size durable.
    fn sync(&self) -> io::Result<()>;
    /// Hints that the contents need not stay in the page cache.
    fn evict(&self) {}
}

/// A real folder, private to its owner and locked against other processes.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    locked: fs::File,
    is_scratch: bool,
}

impl Folder {
    /// Opens the folder, creating it if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let failed = |error| {
            ErrorKind::Setup.because(format_args!("cannot use {} as a data folder: {error}", path.display()))
        };
        let path = std::path::absolute(path).map_err(failed)?;
        create_durably(&path).map_err(failed)?;
        let locked = fs::File::open(&path).map_err(failed)?;
        match locked.try_lock() {
            Ok(()) => Ok(Self { path, locked, is_scratch: false }),
            Err(fs::TryLockError::Error(error)) => Err(failed(error)),
            Err(fs::TryLockError::WouldBlock) => Err(ErrorKind::Setup.because(format_args!(
                "{} is in use by another process; stop that one, or give each server its own --dir",
                path.display()
            ))),
        }
    }

    /// Turns the syncs of files off. The folder then survives the death of its process, but must not be used
    /// after a crash of its host.
    #[must_use]
    pub fn scratch(self) -> Self {
        Self { is_scratch: true, ..self }
    }

    fn open_with(&self, name: &str, create: bool) -> io::Result<Box<dyn File>> {
        let mut options = fs::OpenOptions::new();
        options.read(true).write(true).create(create).truncate(create).mode(0o600);
        Ok(Box::new(OpenFile { file: options.open(self.path.join(name))?, is_scratch: self.is_scratch }))
    }
}

/// Creates a folder and its parents. A new folder can vanish in a power cut until its parent has been synced.
fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    fs::File::open(parent)?.sync_all()
}

impl Disk for Folder {
    fn path(&self, name: &str) -> String {
        self.path.join(name).display().to_string()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let names =
            fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, false)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, true)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn allocate(&self, name: &str, bytes: u64) -> io::Result<()> {
        let mut options = fs::OpenOptions::new();
        let file = options.write(true).create(true).truncate(false).mode(0o600).open(self.path.join(name))?;
        match file.metadata()?.len() {
            old if old >= bytes => file.set_len(bytes),
            old => {
                let grow =
                    || rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), old, bytes - old);
                // On ext4 a call that runs out of space keeps all that it got, which would starve other servers.
                rustix::io::retry_on_intr(grow).or_else(|error| file.set_len(old).and(Err(error.into())))
            }
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.locked.sync_all()
    }
}

struct OpenFile {
    file: fs::File,
    is_scratch: bool,
}

impl File for OpenFile {
    fn bytes(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(into, offset)
    }

    fn write_at(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        self.file.write_all_at(from, offset)
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        if self.is_scratch { Ok(()) } else { self.file.sync_data() }
    }

    fn evict(&self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
    }
}
