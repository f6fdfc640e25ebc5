//! Reading a range of keys a page at a time, within a bound on rows and a bound on memory.

use super::{KeyRange, Reserve, Result, Summary};
use crate::api::Scan;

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
    pub(in crate::api) fn memory_bytes(key: &[u8], summary: Summary, with_value: bool) -> usize {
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

impl Page {
    pub(super) async fn read(
        open: impl FnOnce(KeyRange) -> Scan,
        PageRequest { range, is_reverse, rows_max, with_values }: PageRequest,
        mut reserve: impl Reserve,
    ) -> Result<Self> {
        let (scan, mut page) = (open(range), Self::default());
        let mut scan = if is_reverse { scan.reverse() } else { scan }.limit(rows_max);
        while let Some((key, summary)) = scan.next_summary().await? {
            if reserve(Row::memory_bytes(key, summary, with_values)).is_err() {
                page.is_cut_short = true;
                break;
            }
            let key = key.to_vec();
            if !with_values {
                page.rows.push(Row { key, summary, value: Vec::new() });
            } else if let Some(item) = scan.load_summarized().await? {
                page.rows.push(Row { key, summary: Summary::of(&item), value: item.value });
            }
        }
        Ok(page)
    }
}
