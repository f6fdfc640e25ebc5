//! Reading a range a page at a time. Other connections get the thread between pages.

use std::ops::Bound;

use farleaf_compute::engine::{KeyRange, PageRequest, Row};

use super::unlimited;
use super::view::{Mode, Space, View};
use crate::fault::{Fault, Outcome};

const PAGE_ROWS_MAX: usize = 1024;

/// Whether to read the values.
#[derive(Clone, Copy)]
pub enum Detail {
    Keys,
    Values,
}

/// Asks for the first keys of a range, without their values.
pub fn all_keys(range: KeyRange, rows_max: usize) -> PageRequest {
    PageRequest { range, is_reverse: false, rows_max, with_values: false }
}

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

    /// True once a page has come up short.
    pub fn is_done(&self) -> bool {
        self.rest.is_none()
    }

    /// The next rows, and no more than are `wanted`. `None` at the end.
    pub async fn next(&mut self, view: &mut View, wanted: usize) -> Outcome<Option<Vec<Row>>> {
        let Some(range) = self.rest.clone().filter(|_| wanted > 0) else { return Ok(None) };
        if !std::mem::take(&mut self.is_first) {
            tokio::task::yield_now().await;
        }
        let limit = wanted.min(PAGE_ROWS_MAX);
        let rows = self.read(view, range.clone(), limit).await?;
        self.rest = rows.last().filter(|_| rows.len() == limit).map(|last| match self.is_reverse {
            true => range.intersect(..&last.key),
            false => range.intersect((Bound::Excluded(&last.key), Bound::Unbounded)),
        });
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }

    async fn read(&self, view: &mut View, range: KeyRange, limit: usize) -> Outcome<Vec<Row>> {
        let bucket = if self.space == Space::Keys { &view.keys } else { &view.hidden };
        let with_values = matches!(self.detail, Detail::Values);
        let request = PageRequest { range, is_reverse: self.is_reverse, rows_max: limit, with_values };
        let page = match &mut view.mode {
            Mode::Alone { .. } if self.space == Space::Hidden => return Err(Fault::NeedsTransaction),
            Mode::Alone { .. } => bucket.page(request, unlimited).await?,
            Mode::Snapshot(snapshot) => snapshot.page(bucket, request, unlimited).await?,
            Mode::Transaction(transaction) => transaction.page(bucket, request, unlimited).await?,
        };
        Ok(page.rows)
    }
}
