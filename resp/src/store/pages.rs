//! Reading a range a page at a time. Other connections get the thread between pages.

use std::ops::Bound;

use farleaf_compute::{Item, KeyRange, Result, Scan};

use super::view::{Mode, Space, View};
use crate::fault::{Fault, Outcome};

const PAGE_ROWS_MAX: usize = 1024;

/// Whether to read the values.
#[derive(Clone, Copy)]
pub enum Detail {
    Keys,
    Values,
}

pub struct Row {
    pub key: Vec<u8>,
    pub tag: u8,
    /// Empty unless it was asked for.
    pub value: Vec<u8>,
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
        let scan = match (&mut view.mode, self.detail) {
            (Mode::Alone { .. }, _) if self.space == Space::Hidden => return Err(Fault::NeedsTransaction),
            (Mode::Alone { .. }, _) => bucket.range(range),
            (Mode::Snapshot(snapshot), _) => snapshot.range(bucket, range),
            (Mode::Transaction(transaction), Detail::Keys) => {
                let found = transaction.range_summaries(bucket, range, self.is_reverse, limit).await?;
                return Ok(found
                    .into_iter()
                    .map(|(key, summary)| Row::bare(key, summary.attributes.tag))
                    .collect());
            }
            (Mode::Transaction(transaction), Detail::Values) => {
                let found = transaction.range_items(bucket, range, self.is_reverse, limit).await?;
                return Ok(found.into_iter().map(|(key, item)| Row::full(key, item)).collect());
            }
        };
        Ok(drain(if self.is_reverse { scan.reverse() } else { scan }.limit(limit), self.detail).await?)
    }
}

impl Row {
    fn bare(key: Vec<u8>, tag: u8) -> Self {
        Self { key, tag, value: Vec::new() }
    }

    fn full(key: Vec<u8>, item: Item<impl Into<Vec<u8>>>) -> Self {
        Self { key, tag: item.attributes.tag, value: item.value.into() }
    }
}

pub(super) async fn drain(mut scan: Scan, detail: Detail) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    loop {
        let row = match detail {
            Detail::Keys => {
                scan.next_summary().await?.map(|(key, found)| Row::bare(key.to_vec(), found.attributes.tag))
            }
            Detail::Values => scan.next_item().await?.map(|(key, item)| Row::full(key.to_vec(), item)),
        };
        let Some(row) = row else { return Ok(rows) };
        rows.push(row);
    }
}
