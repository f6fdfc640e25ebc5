//! Reading and writing many keys as of one moment.

use super::page::read_page;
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
        let deadline = self.0.owner.deadline();
        self.0.draft.get(self.0.owner.store_of(bucket.0.tree, &deadline), key, &mut reserve).await
    }

    /// The length and attributes of the value of `key`.
    pub async fn summarize(&mut self, bucket: &Bucket, key: &[u8]) -> Result<Option<Summary>> {
        let deadline = self.0.owner.deadline();
        self.0.draft.summarize(self.0.owner.store_of(bucket.0.tree, &deadline), key).await
    }

    /// Reads the entries of `keys` many at a time, so that asking for each of them afterwards takes no round
    /// trip unless its value is large. They all count as read.
    pub async fn prefetch(&mut self, bucket: &Bucket, keys: &[&[u8]]) -> Result<()> {
        let deadline = self.0.owner.deadline();
        self.0.draft.prefetch(self.0.owner.store_of(bucket.0.tree, &deadline), keys).await
    }

    /// The first rows of a range. If a key appears among them before the commit, that is a conflict.
    pub async fn page(
        &mut self,
        bucket: &Bucket,
        request: PageRequest,
        mut reserve: impl Reserve,
    ) -> Result<Page> {
        let deadline = self.0.owner.deadline();
        self.0
            .draft
            .read_page(self.0.owner.store_of(bucket.0.tree, &deadline), request, true, &mut reserve)
            .await
    }

    /// The version at which this transaction read `key`, if it did.
    pub fn version(&self, bucket: &Bucket, key: &[u8]) -> Option<Version> {
        self.0.draft.version_read(bucket.0.tree, key)
    }

    /// Whether this transaction read `key`, and found just what was observed.
    pub fn agrees_with(&self, bucket: &Bucket, key: &[u8], seen: &Observation) -> bool {
        self.0.draft.has_read_same(bucket.0.tree, key, &seen.0)
    }

    /// Stores a copy of `item` at the commit, or deletes the key if there is none.
    pub fn write(&mut self, bucket: &Bucket, key: &[u8], item: Option<Item<&[u8]>>) -> Result<()> {
        self.0.draft.write(bucket.0.tree, key, item)
    }

    /// Makes all the writes take effect at one moment, at which no key that was read had been changed.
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
        read_page(|range| self.0.range(&bucket.0, range), request, reserve).await
    }
}
