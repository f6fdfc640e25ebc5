//! Log segments: a header, then frames, each written and synced before the next begins.
//!
//! ```text
//! 0 marker | 8 length | 16 check of the payload | 24 check of the above and the offset | 32 payload, padding
//! ```
//!
//! The marker is drawn from the folder and the segment's number, so the old frames of a recycled file
//! are noise. Only the last frame can be torn: a bad frame with a good one after it is damage.

use std::ops::Range;

use farleaf_layout::{checksum, mix, round_to_word, word_at};

use super::file::{Files, HEADER_BYTES, Kind, storage_error};
use super::{Segment, segment_name};
use crate::{File, Mark, Result};

const FRAME_HEADER_BYTES: usize = 32;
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
    marker: u64,
    end: u64,
    file_bytes: u64,
}

impl Wal {
    pub(super) fn create(files: &Files, number: u64, spare: Option<&str>) -> Result<Self> {
        let name = segment_name(number);
        let create = || {
            let file = match spare {
                Some(spare) => files.disk.rename(spare, &name).and_then(|()| files.disk.open(&name))?,
                None => files.disk.create(&name)?,
            };
            file.write_at(0, &files.header(Kind::Wal))?;
            file.sync()?;
            Ok((file.bytes()?, file))
        };
        let (file_bytes, file) = create().map_err(|error| files.failed(&name, error))?;
        Ok(Self {
            file,
            path: files.disk.path(&name),
            marker: marker(files, number),
            end: HEADER_BYTES as u64,
            file_bytes,
        })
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
    /// After an error the log must not be used again: the kernel may have dropped the unwritten pages,
    /// and a later sync would succeed without them.
    pub fn append(&mut self, frame: &mut Frame) -> Result<()> {
        let payload = frame.payload();
        let words = [self.marker, payload.len() as u64, checksum(payload, self.marker)];
        let bytes = &mut frame.0;
        bytes[..24].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        let check = checksum(&bytes[..24], self.end);
        bytes[24..32].copy_from_slice(&check.to_le_bytes());
        let len = round_to_word(bytes.len());
        let (end, zeros) = (self.end + len as u64, (self.end / 8).min(ZEROS_MAX) as usize);
        // A sync that makes the file longer takes twice the time, so small frames have zeros laid ahead of them.
        let lays_zeros = end > self.file_bytes && zeros > FRAMES_AHEAD_MIN * len;
        bytes.resize(len + if lays_zeros { zeros } else { 0 }, 0);
        let written = self.file.write_at(self.end, bytes).and_then(|()| self.file.sync());
        written.map_err(|error| storage_error(&self.path, &error))?;
        (self.file_bytes, self.end) = (self.file_bytes.max(self.end + bytes.len() as u64), end);
        frame.clear();
        Ok(())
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

/// Hands `apply` every frame of a segment, and returns where the last one starts and ends.
pub(super) fn read(
    files: &Files,
    segment: Segment,
    apply: &mut impl FnMut(&[u8]) -> Result<(), String>,
) -> Result<Range<u64>> {
    let name = segment_name(segment.number);
    let failed = |error| files.failed(&name, error);
    let (file, _, bytes) = files.open(&name, Kind::Wal)?;
    let end = segment.sealed_bytes.map_or(bytes, |sealed| sealed.min(bytes));
    let reader = Reader { file, marker: marker(files, segment.number), end };
    let (mut offset, mut payload) = (HEADER_BYTES as u64, Vec::new());
    let mut last = offset;
    while reader.frame_at(offset, &mut payload).map_err(failed)? {
        last = offset;
        apply(&payload).map_err(|why| files.damaged(&name, format_args!("at byte {offset}, {why}")))?;
        offset += (FRAME_HEADER_BYTES + round_to_word(payload.len())) as u64;
    }
    let whole = match segment.sealed_bytes {
        Some(sealed) => offset == sealed,
        None => !reader.has_frame_after(offset).map_err(failed)?,
    };
    if whole {
        Ok(last..offset)
    } else {
        Err(files.damaged(&name, format_args!("the frame at byte {offset} is not whole")))
    }
}

/// Cuts a segment after its last whole frame, and makes that frame durable.
///
/// It is written again first. If its sync failed, the page cache may still have it and yet call it clean.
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
