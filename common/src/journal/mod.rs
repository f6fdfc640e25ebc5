//! A server's data folder: a manifest, the checkpoint files that it names, and a write-ahead log in segments.
//!
//! The manifest is replaced in one atomic step, and it alone says which files count:
//!
//! - A file is synced before a manifest names it.
//! - A file that it does not name is an *orphan*, left by a crash or by a checkpoint, and is removed.
//! - A file that it names must be whole. The one exception is the last frame of the log, which a crash may have torn
//!   before anybody was told about it.
//!
//! Frames are appended to the *open* segment. To checkpoint, a server *seals* that segment and opens another. It then
//! writes files that hold the sealed segments' changes, and a manifest that names those files in their place.
//!
//! Opening a folder takes two steps, so that a server that refuses to start has changed nothing: first
//! [`Journal::load`] and the methods that read, then [`Journal::start`].

mod file;
mod loss;
mod reserve;
mod synced;
mod wal;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::file::{FORMAT_VERSION, Identity, WriteError};
use self::file::{Files, Kind, whole_file_bytes};
pub use self::loss::Loss;
pub use self::reserve::Reserve;
use self::synced::{SYNCED, SyncedFile, SyncedLength};
pub use self::wal::{Frame, Wal};
use crate::{Disk, ErrorKind, Mark, Result};

/// The name of the file that makes a folder a data folder.
pub const MANIFEST: &str = "MANIFEST";
const NEW_MANIFEST: &str = "MANIFEST.new";
/// A segment that a checkpoint has replaced, kept to be overwritten as the next one.
const SPARE: &str = "wal-spare";

/// Which server a folder belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// The coordinator.
    Coordinator,
    /// A memory server.
    Memserver,
}

impl Owner {
    /// Whose folder this is, judging by its manifest. If that is unreadable, [`Journal::load`] will say why.
    pub fn of(disk: Arc<dyn Disk>) -> Self {
        match (Files { disk, identity: None }).open(MANIFEST, Kind::Manifest(Self::Coordinator)) {
            Ok(_) => Self::Coordinator,
            Err(_) => Self::Memserver,
        }
    }
}

/// A checkpoint file, as a manifest names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRef {
    number: u64,
    check: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Segment {
    number: u64,
    /// Its length, once nothing more will be appended.
    sealed_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Manifest {
    /// The last number that was given to a segment or a checkpoint file.
    last_number: u64,
    segments: Vec<Segment>,
    files: BTreeMap<u32, FileRef>,
    /// The server's own state as of the start of the first segment.
    state: Vec<u8>,
}

fn segment_name(number: u64) -> String {
    format!("wal-{number:08}")
}

fn file_name(key: u32, file: FileRef) -> String {
    format!("region-{key:05}-{:08}", file.number)
}

fn is_segment(name: &str) -> bool {
    name.starts_with("wal-")
}

fn is_segment_or_checkpoint(name: &str) -> bool {
    is_segment(name) || name.starts_with("region-")
}

/// Whether a file of this name shows that a server has used the folder.
pub fn is_data_file(name: &str) -> bool {
    name == MANIFEST || name == SYNCED || is_segment_or_checkpoint(name)
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("stored state has no unsized sequences")
}

/// A data folder. Its methods block.
pub struct Journal {
    files: Files,
    kind: Kind,
    manifest: Manifest,
    /// What the file `SYNCED` said when the folder was loaded.
    synced: Option<SyncedLength>,
    /// The last segment that was replayed, and its last frame.
    tail: Option<(u64, Range<u64>)>,
    has_spare: bool,
    /// The sizes of checkpoint files, by their numbers, as far as they are known.
    file_bytes: BTreeMap<u64, u64>,
    /// Set if replacing the manifest failed part-way. The disk may then hold the newer manifest, so the files
    /// that only it names must not be removed as orphans.
    in_doubt: bool,
}

impl Journal {
    /// Reads the manifest. `None` if the folder has never been used.
    pub fn load(disk: Arc<dyn Disk>, owner: Owner) -> Result<Option<Self>> {
        let (mut files, kind) = (Files { disk, identity: None }, Kind::Manifest(owner));
        let names = files.list()?;
        if !names.iter().any(|name| is_data_file(name)) {
            return Ok(None);
        }
        // A killed process may have left a rename in the page cache only. The manifest that is read now must
        // not be undone by a later power cut.
        files.sync_folder()?;
        let (identity, body, _) = files.read_whole(MANIFEST, kind)?;
        files.identity = Some(identity);
        let manifest: Manifest =
            postcard::from_bytes(&body).map_err(|error| files.damaged(MANIFEST, error))?;
        let synced = SyncedLength::read(&files)?;
        // The newer segment would otherwise be removed as an orphan.
        if let Some(SyncedLength { segment, .. }) =
            synced.filter(|synced| synced.segment > manifest.last_number)
        {
            let why = format!("it is older than {}, which {SYNCED} says was written", segment_name(segment));
            return Err(ErrorKind::Corrupt.because(format_args!(
                "{}, or if you have just restored it over a newer one, delete {}",
                files.damaged(MANIFEST, why),
                files.disk.path(SYNCED)
            )));
        }
        Ok(Some(Self {
            files,
            kind,
            manifest,
            synced,
            tail: None,
            has_spare: false,
            file_bytes: BTreeMap::new(),
            in_doubt: false,
        }))
    }

    /// Marks an unused folder as belonging to `identity`.
    pub fn create(
        disk: Arc<dyn Disk>,
        owner: Owner,
        identity: Identity,
        state: &impl Serialize,
    ) -> Result<Self> {
        let files = Files { disk, identity: Some(identity) };
        let mut journal = Self {
            files,
            kind: Kind::Manifest(owner),
            manifest: Manifest::default(),
            synced: None,
            tail: None,
            has_spare: false,
            file_bytes: BTreeMap::new(),
            in_doubt: false,
        };
        journal.commit(Manifest { state: encode(state), ..Manifest::default() })?;
        Ok(journal)
    }

    /// Whose folder this is.
    pub fn identity(&self) -> Identity {
        self.files.identity.expect("a journal's manifest has been read or written")
    }

    /// Fails, naming the manifest, unless the folder belongs to `cluster`.
    pub fn expect_cluster(&self, cluster: u64) -> Result<()> {
        match self.identity().cluster {
            ours if ours == cluster => Ok(()),
            ours => Err(ErrorKind::Refused.because(format_args!(
                "{} belongs to cluster {ours:016x}, but the coordinator's cluster is {cluster:016x}; \
                 check --dir here and on the coordinator",
                self.files.disk.path(MANIFEST)
            ))),
        }
    }

    /// The state that was stored with the last checkpoint.
    pub fn state<T: DeserializeOwned>(&self) -> Result<T> {
        postcard::from_bytes(&self.manifest.state).map_err(|error| self.files.damaged(MANIFEST, error))
    }

    /// The size of that state.
    pub fn state_bytes(&self) -> u64 {
        self.manifest.state.len() as u64
    }

    /// The checkpoint's files.
    pub fn files(&self) -> &BTreeMap<u32, FileRef> {
        &self.manifest.files
    }

    /// Hands `decode` the contents of a checkpoint file. If `decode` fails, the error names the file.
    pub fn read_file<T>(
        &self,
        key: u32,
        file: FileRef,
        decode: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Result<T> {
        let name = file_name(key, file);
        match self.files.read_whole(&name, Kind::Checkpoint)? {
            (_, body, check) if check == file.check => {
                decode(&body).map_err(|why| self.files.damaged(&name, why))
            }
            _ => Err(self.files.damaged(&name, "it is not the file that the manifest names")),
        }
    }

    /// The size of each of the checkpoint's files. One that cannot be opened counts as empty.
    ///
    /// Commits wait for this after each checkpoint, so it asks the disk only about files from an earlier run, once.
    pub fn file_sizes(&mut self) -> BTreeMap<u32, u64> {
        let (mut by_key, known) = (BTreeMap::new(), std::mem::take(&mut self.file_bytes));
        for (&key, &file) in &self.manifest.files {
            let ask_disk = || self.files.disk.open(&file_name(key, file))?.bytes();
            let bytes = known.get(&file.number).copied().unwrap_or_else(|| ask_disk().unwrap_or(0));
            self.file_bytes.insert(file.number, bytes);
            by_key.insert(key, bytes);
        }
        by_key
    }

    /// Frees the page cache of a checkpoint file that is about to be replaced, so that the new file can use that memory.
    pub fn evict_file(&self, key: u32, file: FileRef) {
        if let Ok(file) = self.files.disk.open(&file_name(key, file)) {
            file.evict();
        }
    }

    /// Writes and syncs a checkpoint file. It is an orphan until [`Self::commit_checkpoint`] names it.
    pub fn write_file(&mut self, key: u32, body: &[u8]) -> Result<FileRef, WriteError> {
        let mut file = FileRef { number: self.take_number(), check: 0 };
        file.check = self.files.write_whole(&file_name(key, file), Kind::Checkpoint, body)?;
        self.file_bytes.insert(file.number, whole_file_bytes(body));
        Ok(file)
    }

    /// Hands `apply` every frame of the log, and notes where the last segment really ends.
    pub fn replay(&mut self, mut apply: impl FnMut(&[u8]) -> Result<(), String>) -> Result<()> {
        for segment in &mut self.manifest.segments {
            let last_frame = wal::read(&self.files, *segment, self.synced, &mut apply)?;
            segment.sealed_bytes = Some(last_frame.end);
            self.tail = Some((segment.number, last_frame));
        }
        Ok(())
    }

    /// Hands `apply` every frame of the segments that a checkpoint is to replace.
    pub fn read_sealed(&self, mut apply: impl FnMut(&[u8]) -> Result<(), String>) -> Result<()> {
        self.sealed().try_for_each(|segment| wal::read(&self.files, segment, None, &mut apply).map(drop))
    }

    fn sealed(&self) -> impl Iterator<Item = Segment> {
        self.manifest.segments.iter().copied().filter(|segment| segment.sealed_bytes.is_some())
    }

    /// The size of the segments that a checkpoint is to replace.
    pub fn sealed_bytes(&self) -> u64 {
        self.sealed().filter_map(|segment| segment.sealed_bytes).sum()
    }

    /// After [`Self::replay`]: makes what was replayed durable, removes orphans and opens a new segment.
    ///
    /// The reserve is empty. An earlier run's is released first, so that a server can start on a full disk.
    pub fn start(&mut self) -> Result<(Wal, Reserve)> {
        let mut reserve = Reserve::new(self.files.disk.clone());
        reserve.release();
        if let Some((number, last_frame)) = self.tail.take() {
            wal::cut(&self.files, &segment_name(number), last_frame)?;
        }
        for _ in 0..self.remove_orphans()? {
            Mark::OrphanRemoved.hit();
        }
        let synced = SyncedFile::open(&self.files)?;
        Ok((self.open_segment(None, synced)?, reserve))
    }

    /// Seals the segment that `wal` writes, and points it at a new one.
    ///
    /// After [`WriteError::Full`], `wal` goes on in its old segment. After any other error it is unusable.
    pub fn rotate(&mut self, wal: &mut Wal) -> Result<(), WriteError> {
        match self.open_segment(Some(wal.bytes()), wal.synced.clone()) {
            Ok(new) => *wal = new,
            Err(full @ WriteError::Full(_)) => {
                // The next checkpoint removes the unfinished segment if this cannot.
                let _ = self.remove_orphans();
                return Err(full);
            }
            Err(failed) => return Err(failed),
        }
        Ok(())
    }

    /// Adds a segment to the manifest. In the same step it seals the last one at `seal_at`, if that is given.
    fn open_segment(&mut self, seal_at: Option<u64>, synced: SyncedFile) -> Result<Wal, WriteError> {
        let number = self.take_number();
        let spare = std::mem::take(&mut self.has_spare).then_some(SPARE);
        let wal = Wal::create(&self.files, number, spare, synced)?;
        let mut manifest = self.manifest.clone();
        if let Some(last) = manifest.segments.last_mut() {
            last.sealed_bytes = last.sealed_bytes.or(seal_at);
        }
        manifest.segments.push(Segment { number, sealed_bytes: None });
        self.commit(manifest)?;
        Ok(wal)
    }

    /// Whether an old segment is kept, to be recycled as the next one.
    pub fn has_spare(&self) -> bool {
        self.has_spare
    }

    /// Removes that segment, to free its space.
    pub fn remove_spare(&mut self) {
        // If it stays, it is an orphan.
        if std::mem::take(&mut self.has_spare) {
            let _ = self.files.disk.remove(SPARE);
        }
    }

    /// Replaces or removes one checkpoint file and keeps the log, so that the old file's space is free at once.
    ///
    /// Recovery will apply the sealed segments to a file that holds their changes already. The caller's frames
    /// must give the same result when they are applied twice.
    pub fn replace_file(&mut self, key: u32, file: Option<FileRef>) -> Result<(), WriteError> {
        let mut manifest = self.manifest.clone();
        manifest.files.remove(&key);
        manifest.files.extend(file.map(|file| (key, file)));
        self.commit(manifest)?;
        self.remove_orphans()?;
        Ok(())
    }

    /// Replaces the sealed segments with `files` and `state`, in one step.
    pub fn commit_checkpoint(
        &mut self,
        files: BTreeMap<u32, FileRef>,
        state: &impl Serialize,
    ) -> Result<(), WriteError> {
        let (sealed, segments): (Vec<_>, _) =
            self.manifest.segments.iter().partition(|segment| segment.sealed_bytes.is_some());
        self.commit(Manifest {
            last_number: self.manifest.last_number,
            segments,
            files,
            state: encode(state),
        })?;
        // The segment is kept for reuse, because syncing bytes that overwrite a file takes half the time of
        // syncing bytes that extend it.
        if let Some(Segment { number, .. }) = sealed.last() {
            self.has_spare = self.files.disk.rename(&segment_name(*number), SPARE).is_ok();
        }
        self.remove_orphans()?;
        Ok(())
    }

    /// Removes the files of a checkpoint that failed.
    pub fn abandon_checkpoint(&mut self) -> Result<()> {
        if self.in_doubt {
            self.commit(self.manifest.clone())?;
        }
        self.remove_orphans().map(drop)
    }

    fn take_number(&mut self) -> u64 {
        self.manifest.last_number += 1;
        self.manifest.last_number
    }

    fn commit(&mut self, manifest: Manifest) -> Result<(), WriteError> {
        if let Err(error) = self.files.write_whole(NEW_MANIFEST, self.kind, &encode(&manifest)) {
            // The part that was written may be large, and hold the last free space.
            let _ = self.files.disk.remove(NEW_MANIFEST);
            return Err(error);
        }
        // The names of new files must be durable before a manifest that needs them can be.
        self.files.sync_folder()?;
        self.in_doubt = true;
        self.files.disk.rename(NEW_MANIFEST, MANIFEST).map_err(|error| self.files.failed(MANIFEST, error))?;
        self.files.sync_folder()?;
        (self.manifest, self.in_doubt) = (manifest, false);
        Ok(())
    }

    fn remove_orphans(&self) -> Result<usize> {
        let mut orphans: BTreeSet<_> =
            self.files.list()?.into_iter().filter(|name| is_segment_or_checkpoint(name)).collect();
        let segments = self.manifest.segments.iter().map(|segment| segment_name(segment.number));
        let files = self.manifest.files.iter().map(|(&key, &file)| file_name(key, file));
        for name in segments.chain(files).chain(self.has_spare.then(|| SPARE.to_owned())) {
            orphans.remove(&name);
        }
        for name in &orphans {
            self.files.disk.remove(name).map_err(|error| self.files.failed(name, error))?;
        }
        Ok(orphans.len())
    }
}
