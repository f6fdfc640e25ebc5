//! Reading within a bound on memory: a caller's say over each allocation, and pages of rows.

use super::Summary;
use crate::key_range::KeyRange;

/// A caller's answer when it cannot spare the memory for a read. The read stops, and has changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

/// Is told how many bytes a read is about to allocate, and may refuse.
pub trait Reserve: FnMut(usize) -> Result<(), NoRoom> + Send {}

impl<F: FnMut(usize) -> Result<(), NoRoom> + Send> Reserve for F {}

/// For a read that may fetch several values of one key into one buffer, because the key keeps being overwritten.
/// It asks `reserve` only for what each needs beyond the largest so far, starting from `reserved_bytes`.
#[inline]
pub(super) fn growth_only(mut reserve: impl Reserve, mut reserved_bytes: usize) -> impl Reserve {
    move |bytes: usize| {
        if bytes > reserved_bytes {
            reserve(bytes - reserved_bytes)?;
            reserved_bytes = bytes;
        }
        Ok(())
    }
}

/// Which rows to read.
#[derive(Clone, Debug)]
pub struct PageRequest {
    /// The keys to read from.
    pub range: KeyRange,
    /// Whether to start at the last key and go down.
    pub is_reverse: bool,
    /// The most rows to return.
    pub rows_max: usize,
    /// Whether to fetch the values. Without them, no large value is moved.
    pub with_values: bool,
}

/// A key that exists, and its value.
#[derive(Debug)]
pub struct Row {
    /// The key.
    pub key: Vec<u8>,
    /// The value's length and attributes.
    pub summary: Summary,
    /// Empty unless values were asked for.
    pub value: Vec<u8>,
}

impl Row {
    /// The memory that a row takes, which is what [`Reserve`] is asked for before the row is read.
    pub(crate) fn memory_bytes(key: &[u8], summary: Summary, with_value: bool) -> usize {
        size_of::<Self>() + key.len() + if with_value { summary.len } else { 0 }
    }
}

/// The first rows of a range, in the order that was asked for.
#[derive(Debug, Default)]
pub struct Page {
    /// The rows.
    pub rows: Vec<Row>,
    /// Whether the page ends because the caller had no room for the next row. It may then be empty.
    pub is_cut_short: bool,
}
