//! The header of manifests, segments and checkpoint files, and the reading and writing of whole files.
//!
//! The header says whose the file is, so that a file from another folder or cluster is refused. Every error here
//! names its file.
//!
//! ```text
//! 0 "FARLEAF\0" | 8 format version:32 | 12 kind:32 | 16 cluster | 24 owner | 32 check of the above
//! a whole file: header | body | check of the body, seeded with the owner
//! ```

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use farleaf_layout::{checksum, word_at};

use super::{Owner, is_segment};
use crate::{Disk, Error, ErrorKind, File, Result};

/// The version of every file's format, and of the nodes and records inside them.
pub const FORMAT_VERSION: u32 = 1;

pub(super) const HEADER_BYTES: usize = 40;
const MAGIC: &[u8; 8] = b"FARLEAF\0";

/// The cluster and the data folder that a file belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The cluster's id.
    pub cluster: u64,
    /// The folder's id, drawn at random when the folder is first used.
    pub owner: u64,
}

/// Why a write to a data folder failed, and so whether it may be tried again.
#[derive(Debug)]
pub enum WriteError {
    /// There was no room. Nothing that was written before is affected, so the write may be repeated.
    Full(Error),
    /// Anything else, including every failed sync. The kernel may have dropped the pages that it could not
    /// write, and a later sync would succeed without them. So the file must not be written again.
    Failed(Error),
}

impl WriteError {
    /// Classifies the error of a call that creates or writes a file. It must not be used for a sync.
    pub(super) fn of_write(path: &str, error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                Self::Full(
                    ErrorKind::Storage.because(format_args!(
                        "the disk has no room for {path}: {error}; free some space on it"
                    )),
                )
            }
            _ => Self::Failed(storage_error(path, error)),
        }
    }
}

impl From<Error> for WriteError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<WriteError> for Error {
    fn from((WriteError::Full(error) | WriteError::Failed(error)): WriteError) -> Self {
        error
    }
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Manifest(Owner),
    Wal,
    Checkpoint,
}

impl Kind {
    fn tag_and_name(self) -> (&'static [u8; 4], &'static str) {
        match self {
            Self::Manifest(Owner::Coordinator) => (b"COOR", "a coordinator's manifest"),
            Self::Manifest(Owner::Memserver) => (b"MEMS", "a memory server's manifest"),
            Self::Wal => (b"WLOG", "a log segment"),
            Self::Checkpoint => (b"REGN", "a checkpoint file"),
        }
    }
}

/// A folder whose errors name their files.
pub(super) struct Files {
    pub disk: Arc<dyn Disk>,
    /// Unknown only while the manifest is being read.
    pub identity: Option<Identity>,
}

/// The size of a file that [`Files::write_whole`] has written: a header, `body` and a check.
pub(super) fn whole_file_bytes(body: &[u8]) -> u64 {
    (HEADER_BYTES + body.len() + 8) as u64
}

impl Files {
    /// The error for a file that has lost some of its bytes.
    pub fn damaged(&self, name: &str, why: impl Display) -> Error {
        let error = self.unusable(name, why);
        if !is_segment(name) {
            return error;
        }
        let path = self.disk.path(name);
        ErrorKind::Corrupt.because(format_args!(
            "{error}, or give up the writes from the damage on with `farleaf accept-loss {path}`"
        ))
    }

    /// The error for a file whose contents make no sense. Only a backup helps.
    pub fn unusable(&self, name: &str, why: impl Display) -> Error {
        let path = self.disk.path(name);
        ErrorKind::Corrupt
            .because(format_args!("{path} is damaged: {why}; restore this folder from a backup"))
    }

    /// The error of a call that creates or writes a file.
    pub fn write_failed(&self, name: &str, error: io::Error) -> WriteError {
        WriteError::of_write(&self.disk.path(name), &error)
    }

    /// The error of any other call.
    pub fn failed(&self, name: &str, error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::NotFound => self.damaged(name, "the file is missing"),
            _ => storage_error(&self.disk.path(name), &error),
        }
    }

    pub fn owner(&self) -> u64 {
        self.identity.map_or(0, |identity| identity.owner)
    }

    pub fn list(&self) -> Result<Vec<String>> {
        self.disk.list().map_err(|error| self.failed("", error))
    }

    pub fn sync_folder(&self) -> Result<()> {
        self.disk.sync().map_err(|error| self.failed("", error))
    }

    pub fn header(&self, kind: Kind) -> Vec<u8> {
        let cluster = self.identity.map_or(0, |identity| identity.cluster);
        let mut header = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), kind.tag_and_name().0].concat();
        header.extend([cluster, self.owner()].into_iter().flat_map(u64::to_le_bytes));
        header.extend(checksum(&header, 0).to_le_bytes());
        header
    }

    /// Opens a file and checks its header. Returns the file, its identity and its size.
    pub fn open(&self, name: &str, kind: Kind) -> Result<(Box<dyn File>, Identity, u64)> {
        let failed = |error| self.failed(name, error);
        let file = self.disk.open(name).map_err(failed)?;
        let bytes = file.bytes().map_err(failed)?;
        if bytes < HEADER_BYTES as u64 {
            return Err(self.damaged(name, "it is cut short"));
        }
        let mut header = [0; HEADER_BYTES];
        file.read_at(0, &mut header).map_err(failed)?;
        Ok((file, self.check_header(name, kind, &header)?, bytes))
    }

    fn check_header(&self, name: &str, kind: Kind, header: &[u8; HEADER_BYTES]) -> Result<Identity> {
        let refused = |why| ErrorKind::Corrupt.because(format_args!("{} {why}", self.disk.path(name)));
        let identity = Identity { cluster: word_at(header, 16), owner: word_at(header, 24) };
        let (version, (tag, what)) = (word_at(header, 8) as u32, kind.tag_and_name());
        if !header.starts_with(MAGIC) {
            Err(self.damaged(name, "it does not start like a Farleaf file"))
        } else if version > FORMAT_VERSION {
            Err(refused(format!(
                "has format version {version}, and this release reads up to {FORMAT_VERSION}; run a newer release"
            )))
        } else if word_at(header, 32) != checksum(&header[..32], 0) {
            Err(self.damaged(name, "its header fails its checksum"))
        } else if header[12..16] != *tag {
            Err(refused(format!("is not {what}; check --dir")))
        } else if self.identity.is_some_and(|ours| ours != identity) {
            Err(refused("belongs to another cluster or server than the manifest beside it".to_owned()))
        } else {
            Ok(identity)
        }
    }

    /// Reads and verifies a file. Returns its identity, its body and the body's checksum.
    pub fn read_whole(&self, name: &str, kind: Kind) -> Result<(Identity, Vec<u8>, u64)> {
        let (file, identity, bytes) = self.open(name, kind)?;
        let mut body = vec![0; bytes as usize - HEADER_BYTES];
        file.read_at(HEADER_BYTES as u64, &mut body).map_err(|error| self.failed(name, error))?;
        let end = body.len().checked_sub(8).ok_or_else(|| self.damaged(name, "it is cut short"))?;
        let check = word_at(&body, end);
        body.truncate(end);
        if check != checksum(&body, identity.owner) {
            return Err(self.damaged(name, "it fails its checksum"));
        }
        Ok((identity, body, check))
    }

    /// Writes and syncs a file, and returns the body's check.
    pub fn write_whole(&self, name: &str, kind: Kind, body: &[u8]) -> Result<u64, WriteError> {
        let check = checksum(body, self.owner());
        let write = || {
            let file = self.disk.create(name)?;
            file.write_at(0, &self.header(kind))?;
            file.write_at(HEADER_BYTES as u64, body)?;
            file.write_at((HEADER_BYTES + body.len()) as u64, &check.to_le_bytes())?;
            Ok(file)
        };
        let file = write().map_err(|error| self.write_failed(name, error))?;
        file.sync().map_err(|error| self.failed(name, error))?;
        Ok(check)
    }
}

pub(super) fn storage_error(path: &str, error: &io::Error) -> Error {
    ErrorKind::Storage.because(format_args!(
        "the disk failed on {path}: {error}; free space or repair the disk, then restart the server"
    ))
}
