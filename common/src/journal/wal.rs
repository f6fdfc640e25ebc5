//! Log segments: a header, then frames. Each frame is written and synced before the next begins.
//!
//! ```text
//! 0 marker | 8 length | 16 check of the payload | 24 check of the above and the offset | 32 payload, padding
//! ```
//!
//! The marker is derived from the folder's id and the segment's number. So when a file is recycled, the frames
//! of its earlier use are not mistaken for new ones.
//!
//! A crash can tear only the frame that was being written, which nobody has been told about. So a bad or missing
//! frame is damage if the segment is known to have gone on: the manifest has sealed it at a greater length, the
//! file `SYNCED` gives a greater length, or a good frame follows. Otherwise it is a torn tail, and is cut off.

use std::ops::Range;

use farleaf_layout::{checksum, mix, round_to_word, word_at};

use super::file::{Files, HEADER_BYTES, Kind, WriteError, storage_error};
use super::synced::{SyncedFile, SyncedLength};
use super::{Segment, segment_name};
use crate::{Bug, File, Mark, Result};

const FRAME_HEADER_BYTES: usize = 32;
/// The most zeros that are written ahead of a frame.
const ZEROS_MAX: u64 = 1 << 20;
/// Zeros are worth writing if at least this many frames will fit in them.
const FRAMES_AHEAD_MIN: usize = 16;
const SEARCH_BYTES: u64 = 1 << 20;

fn marker(files: &Files, number: u64) -> u64 {
    mix(files.owner() ^ mix(number))
}

/// A frame being filled. It keeps room for its header, so that appending copies nothing.
#[derive(Debug)]
pub struct Frame(Vec<u8>);

impl Default for Frame {
    fn default() -> Self {
        Self(vec![0; FRAME_HEADER_BYTES])
    }
}

impl Frame {
    /// Adds to the payload.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// The payload so far.
    pub fn payload(&self) -> &[u8] {
        &self.0[FRAME_HEADER_BYTES..]
    }

    /// Empties the payload.
    pub fn clear(&mut self) {
        self.0.truncate(FRAME_HEADER_BYTES);
    }
}

/// The segment that is being written.
pub struct Wal {
    file: Box<dyn File>,
    path: String,
    number: u64,
    marker: u64,
    /// Where the next frame goes.
    end: u64,
    /// The size of the file, which zeros or an earlier use can make larger than `end`.
    file_bytes: u64,
    pub(super) synced: SyncedFile,
}

impl Wal {
    /// Starts segment `number`, in the file `spare` if there is one.
    pub(super) fn create(
        files: &Files,
        number: u64,
        spare: Option<&str>,
        synced: SyncedFile,
    ) -> Result<Self, WriteError> {
        let name = segment_name(number);
        let create = || {
            let file = match spare {
                Some(spare) => files.disk.rename(spare, &name).and_then(|()| files.disk.open(&name))?,
                None => files.disk.create(&name)?,
            };
            file.write_at(0, &files.header(Kind::Wal))?;
            Ok((file.bytes()?, file))
        };
        let (file_bytes, file) = create().map_err(|error| files.write_failed(&name, error))?;
        file.sync().map_err(|error| files.failed(&name, error))?;
        let (path, marker) = (files.disk.path(&name), marker(files, number));
        Ok(Self { file, path, number, marker, end: HEADER_BYTES as u64, file_bytes, synced })
    }

    /// How long the segment is.
    pub fn bytes(&self) -> u64 {
        self.end
    }

    /// Whether the segment has no frames.
    pub fn is_empty(&self) -> bool {
        self.end == HEADER_BYTES as u64
    }

    /// Writes, syncs and empties `frame`.
    ///
    /// After [`WriteError::Full`] the frame is unchanged, and it is the only one that may be appended next. After
    /// any other error the log must not be used again.
    pub fn append(&mut self, frame: &mut Frame) -> Result<(), WriteError> {
        let end = self.write(frame)?;
        let length = SyncedLength { segment: self.number, bytes: end };
        if Bug::LengthBeforeSync.is_on() {
            let _ = self.synced.write(length);
        }
        self.file.sync().map_err(|error| storage_error(&self.path, &error))?;
        // If this fails, the file keeps an earlier length or none, and neither is a false claim.
        let _ = self.synced.write(length);
        self.end = end;
        frame.clear();
        Ok(())
    }

    /// Writes `frame` without syncing it, and returns where it ends.
    fn write(&mut self, frame: &mut Frame) -> Result<u64, WriteError> {
        let payload = frame.payload();
        let words = [self.marker, payload.len() as u64, checksum(payload, self.marker)];
        let bytes = &mut frame.0;
        bytes[..24].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        let check = checksum(&bytes[..24], self.end);
        bytes[24..32].copy_from_slice(&check.to_le_bytes());
        let (unpadded, len) = (bytes.len(), round_to_word(bytes.len()));
        let (end, zeros) = (self.end + len as u64, (self.end / 8).min(ZEROS_MAX) as usize);
        let mut write = |len: usize| {
            bytes.resize(len, 0);
            let written = self.file.write_at(self.end, bytes);
            bytes.truncate(unpadded);
            written.map(|()| len as u64).map_err(|error| WriteError::of_write(&self.path, &error))
        };
        // A sync that makes the file longer takes twice the time, so zeros are written ahead of small frames.
        let writes_zeros = end > self.file_bytes && zeros > FRAMES_AHEAD_MIN * len;
        let written = match write(len + if writes_zeros { zeros } else { 0 }) {
            // The frame alone may still fit.
            Err(WriteError::Full(_)) if writes_zeros => write(len)?,
            written => written?,
        };
        self.file_bytes = self.file_bytes.max(self.end + written);
        Ok(end)
    }

    /// For a clean shutdown: makes the record of the log's length durable too. Appending may still go on.
    pub fn sync_length(&self) {
        let length = SyncedLength { segment: self.number, bytes: self.end };
        if let Err(error) = self.synced.write(length).and_then(|()| self.synced.sync()) {
            tracing::warn!(file = self.path, %error, "the log is durable, but its length cannot be recorded");
        }
    }
}

struct Reader {
    file: Box<dyn File>,
    marker: u64,
    end: u64,
}

impl Reader {
    /// The payload's length and check, if a frame's header is at `offset`.
    fn header_at(&self, offset: u64) -> std::io::Result<Option<(u64, u64)>> {
        let mut header = [0; FRAME_HEADER_BYTES];
        if offset + FRAME_HEADER_BYTES as u64 > self.end {
            return Ok(None);
        }
        self.file.read_at(offset, &mut header)?;
        let whole =
            word_at(&header, 0) == self.marker && word_at(&header, 24) == checksum(&header[..24], offset);
        Ok(whole.then(|| (word_at(&header, 8), word_at(&header, 16))))
    }

    /// Reads the frame at `offset` into `payload`, if it is whole.
    fn frame_at(&self, offset: u64, payload: &mut Vec<u8>) -> std::io::Result<bool> {
        let start = offset + FRAME_HEADER_BYTES as u64;
        let fits = |&(len, _): &(u64, u64)| {
            len.checked_next_multiple_of(8).is_some_and(|len| len <= self.end - start)
        };
        let Some((len, check)) = self.header_at(offset)?.filter(fits) else { return Ok(false) };
        payload.resize(len as usize, 0);
        self.file.read_at(start, payload)?;
        Ok(checksum(payload, self.marker) == check)
    }

    fn has_frame_after(&self, offset: u64) -> std::io::Result<bool> {
        let mut chunk = Vec::new();
        for start in (offset + 8..self.end).step_by(SEARCH_BYTES as usize) {
            chunk.resize(SEARCH_BYTES.min(self.end - start) as usize, 0);
            self.file.read_at(start, &mut chunk)?;
            for (index, word) in chunk.as_chunks().0.iter().enumerate() {
                if u64::from_le_bytes(*word) == self.marker
                    && self.header_at(start + index as u64 * 8)?.is_some()
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

/// What reading a segment found.
pub(super) struct Scan {
    /// The last frame of the unbroken run from the segment's start. It is empty if there is none.
    pub last_frame: Range<u64>,
    /// Why the segment should have gone on, if it should.
    pub damage: Option<String>,
}

/// Hands `apply` the frames of a segment, up to the first that is not whole.
pub(super) fn scan(
    files: &Files,
    segment: Segment,
    synced: Option<SyncedLength>,
    apply: &mut impl FnMut(&[u8]) -> Result<(), String>,
) -> Result<Scan> {
    let name = segment_name(segment.number);
    let failed = |error| files.failed(&name, error);
    let (file, _, bytes) = files.open(&name, Kind::Wal)?;
    let end = segment.sealed_bytes.map_or(bytes, |sealed| sealed.min(bytes));
    let reader = Reader { file, marker: marker(files, segment.number), end };
    let (mut offset, mut payload) = (HEADER_BYTES as u64, Vec::new());
    let mut last = offset;
    while reader.frame_at(offset, &mut payload).map_err(failed)? {
        last = offset;
        apply(&payload).map_err(|why| files.unusable(&name, format_args!("at byte {offset}, {why}")))?;
        offset += (FRAME_HEADER_BYTES + round_to_word(payload.len())) as u64;
    }
    let synced_bytes = synced.filter(|synced| synced.segment == segment.number).map(|synced| synced.bytes);
    let evidence = match (segment.sealed_bytes, synced_bytes) {
        (Some(sealed), _) => (offset != sealed).then(|| format!("the segment was sealed at byte {sealed}")),
        (None, Some(synced)) if offset < synced => {
            Some(format!("the segment was synced up to byte {synced}"))
        }
        (None, _) => reader.has_frame_after(offset).map_err(failed)?.then(|| "a later frame is".to_owned()),
    };
    let damage =
        evidence.map(|evidence| format!("the frame at byte {offset} is not whole, although {evidence}"));
    Ok(Scan { last_frame: last..offset, damage })
}

/// Like [`scan`], but damage is an error. Returns where the last frame starts and ends.
pub(super) fn read(
    files: &Files,
    segment: Segment,
    synced: Option<SyncedLength>,
    apply: &mut impl FnMut(&[u8]) -> Result<(), String>,
) -> Result<Range<u64>> {
    let Scan { last_frame, damage } = scan(files, segment, synced, apply)?;
    damage.map_or(Ok(last_frame), |why| Err(files.damaged(&segment_name(segment.number), why)))
}

/// Cuts a segment after its last whole frame, and makes that frame durable.
///
/// The frame is written again before the sync. If the last run's sync of it failed, the page cache may still
/// hold it but count it as clean, and a sync alone would not write it.
pub(super) fn cut(files: &Files, name: &str, Range { start, end }: Range<u64>) -> Result<()> {
    let cut = || {
        let file = files.disk.open(name)?;
        let bytes = file.bytes()?.saturating_sub(end);
        if bytes > 0 {
            let mut tail = vec![0; bytes.min(ZEROS_MAX) as usize];
            file.read_at(end, &mut tail)?;
            if bytes > ZEROS_MAX || tail.iter().any(|&byte| byte != 0) {
                Mark::TornTail.hit();
                tracing::warn!(
                    file = files.disk.path(name),
                    bytes,
                    "cutting a torn or unused tail off the log"
                );
            } else {
                tracing::info!(file = files.disk.path(name), bytes, "cutting a tail of zeros off the log");
            }
            file.truncate(end)?;
        }
        let mut frame = vec![0; (end - start) as usize];
        file.read_at(start, &mut frame)?;
        file.write_at(start, &frame)?;
        file.sync()
    };
    cut().map_err(|error| files.failed(name, error))
}
