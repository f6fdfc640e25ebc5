//! The file `SYNCED`, which records how much of the open log segment is known to be on disk.
//!
//! A log that ends in a broken frame, or simply ends, does not say why. A power cut may have torn a frame that
//! nobody was told about, or the file may have lost frames that were acknowledged. This file tells the two apart.
//!
//! ```text
//! 0 segment number | 8 synced length | 16 check of the above, seeded with the folder's id
//! ```
//!
//! It is overwritten after each sync of the log and before the acknowledgements, but it is synced only at a clean
//! shutdown. So a commit still costs one sync, and whatever the file says is true:
//!
//! - After a clean shutdown, or when only the process died, it covers every acknowledged frame.
//! - After a power cut it is as old as the kernel's last writeback. If it is torn or missing it says nothing.

use std::io;
use std::sync::Arc;

use farleaf_layout::{checksum, word_at};

use super::file::{Files, WriteError};
use crate::{File, Result};

pub(super) const SYNCED: &str = "SYNCED";
const RECORD_BYTES: usize = 24;

/// A segment, and a length that it has had on disk.
#[derive(Clone, Copy, Debug)]
pub(super) struct SyncedLength {
    pub segment: u64,
    pub bytes: u64,
}

impl SyncedLength {
    /// What the folder's file says, if it is there and whole.
    pub fn read(files: &Files) -> Result<Option<Self>> {
        let mut record = [0; RECORD_BYTES];
        match files.disk.open(SYNCED).and_then(|file| file.read_at(0, &mut record)) {
            Ok(()) => {
                let is_whole = word_at(&record, 16) == checksum(&record[..16], files.owner());
                Ok(is_whole.then(|| Self { segment: word_at(&record, 0), bytes: word_at(&record, 8) }))
            }
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) => {
                Ok(None)
            }
            Err(error) => Err(files.failed(SYNCED, error)),
        }
    }
}

/// The open file. It passes from each segment to the next.
#[derive(Clone)]
pub(super) struct SyncedFile {
    file: Arc<dyn File>,
    owner: u64,
}

impl SyncedFile {
    /// Opens or creates the file. What it says is kept, because a crash may still interrupt this start.
    pub fn open(files: &Files) -> Result<Self, WriteError> {
        let open = || {
            let file = match files.disk.open(SYNCED) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => files.disk.create(SYNCED)?,
                opened => opened?,
            };
            // The file gets its block now, so that a full disk does not stop later updates.
            if file.bytes()? < RECORD_BYTES as u64 {
                file.write_at(0, &[0; RECORD_BYTES])?;
            }
            Ok(file)
        };
        let file = open().map_err(|error| files.write_failed(SYNCED, error))?;
        Ok(Self { file: file.into(), owner: files.owner() })
    }

    /// Records a length, which must be durable already.
    pub fn write(&self, SyncedLength { segment, bytes }: SyncedLength) -> io::Result<()> {
        let words = [segment, bytes].map(u64::to_le_bytes);
        let check = checksum(words.as_flattened(), self.owner).to_le_bytes();
        self.file.write_at(0, [words[0], words[1], check].as_flattened())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}
