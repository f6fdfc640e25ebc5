//! Reading and writing many keys as of one moment.

use super::{Bucket, Item, NoRoom, Observation, Page, PageRequest, Reserve, Result, Summary, Version};
use crate::api;

/// Reads and writes of any keys in any buckets, which take effect together or not at all.
///
/// Reads see the transaction's own writes. Nothing is locked or written before [`Self::commit`], so dropping it
/// rolls it back. Until then its reads may be of different moments; if they were, it fails with `Conflict`.
#[derive(Debug)]
pub struct Transaction(pub(super) api::Transaction);

impl Transaction {
    /// The most keys that it can write, and the most keys and pages that it can read.
    pub const KEYS_MAX: usize = api::Transaction::KEYS_MAX;

    /// The value of `key`.
    pub async fn get(
        &mut self,
        bucket: &Bucket,
        key: &[u8],
        mut reserve: impl Reserve,
    ) -> Result<Result<Option<Item>, NoRoom>> {
        // The transaction keeps the entry that this reads, so the second step does not look the key up again.
        let Some(summary) = self.summarize(bucket, key).await? else { return Ok(Ok(None)) };
        match reserve(summary.len) {
            Ok(()) => self.0.get_item(&bucket.0, key).await.map(Ok),
            Err(NoRoom) => Ok(Err(NoRoom)),
        }
    }

    /// The length and attributes of the value of `key`.
    pub async fn summarize(&mut self, bucket: &Bucket, key: &[u8]) -> Result<Option<Summary>> {
        self.0.summarize(&bucket.0, key).await
    }

    /// Reads the entries of `keys` many at a time, so that asking for each of them afterwards takes no round
    /// trip unless its value is large. They all count as read.
    pub async fn prefetch(&mut self, bucket: &Bucket, keys: &[&[u8]]) -> Result<()> {
        self.0.prefetch(&bucket.0, keys).await
    }

    /// The first rows of a range. If a key appears among them before the commit, that is a conflict.
    pub async fn page(
        &mut self,
        bucket: &Bucket,
        request: PageRequest,
        mut reserve: impl Reserve,
    ) -> Result<Page> {
        self.0.scan(&bucket.0, request, true, &mut reserve).await
    }

    /// The version at which this transaction read `key`, if it did.
    pub fn version(&self, bucket: &Bucket, key: &[u8]) -> Option<Version> {
        self.0.version(&bucket.0, key)
    }

    /// Whether this transaction read `key`, and found just what was observed.
    pub fn agrees_with(&self, bucket: &Bucket, key: &[u8], seen: &Observation) -> bool {
        self.0.agrees_with(&bucket.0, key, &seen.0)
    }

    /// Stores a copy of `item` at the commit, or deletes the key if there is none.
    pub fn write(&mut self, bucket: &Bucket, key: &[u8], item: Option<Item<&[u8]>>) -> Result<()> {
        self.0.write(&bucket.0, key, item)
    }

    /// Makes all the writes take effect at one moment, at which all the reads still stood.
    pub async fn commit(self) -> Result<()> {
        self.0.commit().await
    }
}

/// Every bucket as it was at one moment. Writers neither conflict with it nor wait for it.
#[derive(Debug)]
pub struct Snapshot(pub(super) api::Snapshot);

impl Snapshot {
    /// The first rows that a range had. To read one key, ask for the range of just that key.
    pub async fn page(&self, bucket: &Bucket, request: PageRequest, reserve: impl Reserve) -> Result<Page> {
        Page::read(|range| self.0.range(&bucket.0, range), request, reserve).await
    }
}
