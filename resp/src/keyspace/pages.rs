//! Reading a range of keys or rows a page at a time. A page is bounded in rows and in bytes, and other connections
//! get the thread between pages.

use std::ops::Bound;

use farleaf_compute::engine::{KeyRange, NoRoom, Page, PageRequest, Row};

use super::Purpose;
use super::view::{Mode, Space, View};
use crate::protocol::{CommandError, Outcome};

const PAGE_ROWS_MAX: usize = 1024;
/// A page ends before the row that would take it past this size, unless that is its first.
const PAGE_BYTES_MAX: usize = 4 << 20;

/// Whether to read the values.
#[derive(Clone, Copy)]
pub enum Detail {
    Keys,
    Values,
}

/// Asks for the first keys of a range, without their values.
pub fn keys_of(range: KeyRange, rows_max: usize) -> PageRequest {
    PageRequest { range, is_reverse: false, rows_max, with_values: false }
}

/// A position in a range.
pub struct Pages {
    space: Space,
    /// What has not been read, if anything.
    rest: Option<KeyRange>,
    detail: Detail,
    is_reverse: bool,
    is_first: bool,
}

impl Pages {
    pub fn new(space: Space, range: impl Into<KeyRange>, detail: Detail) -> Self {
        Self { space, rest: Some(range.into()), detail, is_reverse: false, is_first: true }
    }

    pub fn reverse(self, is_reverse: bool) -> Self {
        Self { is_reverse, ..self }
    }

    /// True once a page has reached the end of the range.
    pub fn is_done(&self) -> bool {
        self.rest.is_none()
    }

    /// The next rows, at most `wanted` of them. There may be fewer even if more follow. `None` at the end.
    pub async fn next(&mut self, view: &mut View, wanted: usize) -> Outcome<Option<Vec<Row>>> {
        let Some(range) = self.rest.clone().filter(|_| wanted > 0) else { return Ok(None) };
        if !std::mem::take(&mut self.is_first) {
            tokio::task::yield_now().await;
        }
        let limit = wanted.min(PAGE_ROWS_MAX);
        let Page { rows, is_cut_short } = self.read(view, range.clone(), limit).await?;
        self.rest =
            rows.last().filter(|_| rows.len() == limit || is_cut_short).map(|last| match self.is_reverse {
                true => range.intersect(..&last.key),
                false => range.intersect((Bound::Excluded(&last.key), Bound::Unbounded)),
            });
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }

    async fn read(&self, view: &mut View, range: KeyRange, limit: usize) -> Outcome<Page> {
        let bucket = if self.space == Space::Keys { &view.keys } else { &view.hidden };
        let with_values = matches!(self.detail, Detail::Values);
        let request = PageRequest { range, is_reverse: self.is_reverse, rows_max: limit, with_values };
        let (memory, mut page_bytes, mut reserved) = (&mut view.memory, 0, Ok(()));
        let room = |row_bytes| {
            if page_bytes > 0 && page_bytes + row_bytes > PAGE_BYTES_MAX {
                return Err(NoRoom);
            }
            page_bytes += row_bytes;
            // Commands copy the rows into their reply.
            reserved = memory.reserve(Purpose::LastRead, 2 * page_bytes);
            reserved
        };
        let page = match &mut view.mode {
            Mode::SingleKey { .. } if self.space == Space::Hidden => {
                return Err(CommandError::NeedsTransaction);
            }
            Mode::SingleKey { .. } => bucket.page(request, room).await?,
            Mode::Snapshot(snapshot) => snapshot.page(bucket, request, room).await?,
            Mode::Transaction(transaction) => transaction.page(bucket, request, room).await?,
        };
        reserved?;
        Ok(page)
    }
}
