//! A transaction before its commit: reads that see its own writes, and the limits on its size.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::Stored;
use futures_util::future::try_join_all;

use super::commit::Committer;
use super::read_set::{KeyRead, ReadSet};
use super::status_pool::{SpareStatus, StatusPool};
use super::{READS_IN_FLIGHT, WriteSet, conflict};
use crate::btree::{OwnedTree, Version};
use crate::kv::{Item, Loaded, NoRoom, Observed, Reserve, Store, Summary};
use crate::metrics::Operation;
use crate::remote::retry;

/// The most keys that a transaction can write, and the most keys and ranges that it can read.
pub const KEYS_MAX: usize = 100_000;
/// The most bytes of values that a transaction can write.
pub const VALUE_BYTES_MAX: usize = 512 << 20;

/// What a transaction has read and what it will write. Each read is given the [`Store`] of the key's bucket.
pub struct Draft {
    /// Any tree. The commit forks its request from this one's.
    owner: OwnedTree,
    pub(super) reads: ReadSet,
    pub(super) writes: WriteSet,
    value_bytes: usize,
    status_pool: Arc<StatusPool>,
    spare_status: Option<SpareStatus>,
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(spare) = self.spare_status.take() {
            self.status_pool.put_back(spare);
        }
    }
}

impl Draft {
    pub fn new(owner: OwnedTree, status_pool: Arc<StatusPool>) -> Self {
        let spare_status = Some(status_pool.take(&owner.tree()));
        Self {
            owner,
            reads: ReadSet::default(),
            writes: WriteSet::new(),
            value_bytes: 0,
            status_pool,
            spare_status,
        }
    }

    /// The value of `key`: the transaction's own write, or else what it read before, or else what the key holds now.
    /// `reserve` is asked before the value is copied.
    #[boxed]
    pub async fn get<'c>(
        &'c mut self,
        store: Store<'c>,
        key: &[u8],
        reserve: &'c mut dyn Reserve,
    ) -> Result<Result<Option<Item>, NoRoom>> {
        let tree_key = (store.tree.reference, key.to_vec());
        if let Some(written) = self.writes.get(&tree_key) {
            let item = unless_expired(store, written);
            return Ok(item.map(|item| reserve(item.value.len()).map(|()| item.clone())).transpose());
        }
        if !self.reads.keys.contains_key(&tree_key) {
            self.check_read_limit()?;
            let observed =
                store.tree.request.begin(Operation::Get).end(store.observe_within(key, reserve).await)?;
            let Ok(Observed { item, version, stored }) = observed else { return Ok(Err(NoRoom)) };
            item.iter().for_each(|item| self.reads.deadlines.add(tree_key.0, key, item.attributes));
            self.reads.keys.insert(tree_key.clone(), KeyRead { stored, version });
            // If a range read of this transaction has found the key live, that answer stands.
            if item.is_some() || self.reads.deadlines.last_live_ms(&tree_key).is_none() {
                return Ok(Ok(item));
            }
        }
        let (stored, now_ms) =
            (self.reads.keys[&tree_key].stored(), self.reads.deadlines.last_live_ms(&tree_key));
        if store.summary_of(key, stored, now_ms)?.is_some_and(|summary| reserve(summary.len).is_err()) {
            return Ok(Err(NoRoom));
        }
        load(store, key, stored, now_ms).await.map(Ok)
    }

    /// The length and attributes of the value of `key`.
    pub async fn summarize(&mut self, store: Store<'_>, key: &[u8]) -> Result<Option<Summary>> {
        self.prefetch(store, &[key]).await?;
        let tree_key = (store.tree.reference, key.to_vec());
        match self.writes.get(&tree_key) {
            Some(written) => Ok(unless_expired(store, written).map(Summary::of)),
            None => {
                let now_ms = self.reads.deadlines.last_live_ms(&tree_key);
                store.summary_of(key, self.reads.keys[&tree_key].stored(), now_ms)
            }
        }
    }

    /// Adds the entries of `keys` to the read set, reading many at a time.
    #[boxed]
    pub async fn prefetch<'c>(&'c mut self, store: Store<'c>, keys: &'c [&'c [u8]]) -> Result<()> {
        for keys in keys.chunks(READS_IN_FLIGHT) {
            store.tree.request.deadline.renew();
            let mut unread: Vec<_> = keys.iter().map(|key| (store.tree.reference, key.to_vec())).collect();
            unread.retain(|key| !self.writes.contains_key(key) && !self.reads.keys.contains_key(key));
            let reads: Vec<_> = unread.iter().map(|(_, key)| store.summarize(key)).collect();
            for (observed, key) in try_join_all(reads).await?.into_iter().zip(unread) {
                self.check_read_limit()?;
                observed.item.inspect(|found| self.reads.deadlines.add(key.0, &key.1, found.attributes));
                self.reads.keys.insert(key, KeyRead { stored: observed.stored, version: observed.version });
            }
        }
        Ok(())
    }

    /// The version at which this transaction read `key`, if it did.
    pub fn version_read(&self, tree: TreeRef, key: &[u8]) -> Option<Version> {
        self.reads.keys.get(&(tree, key.to_vec())).map(|read| read.version)
    }

    /// Whether this transaction read `key`, and found the same as `observed`.
    pub fn has_read_same<T>(&self, tree: TreeRef, key: &[u8], observed: &Observed<T>) -> bool {
        self.reads.keys.get(&(tree, key.to_vec())).is_some_and(|read| read.stored == observed.stored)
    }

    /// Buffers a copy of `item` for the commit, or a delete if there is none.
    pub fn write(&mut self, tree: TreeRef, key: &[u8], item: Option<Item<&[u8]>>) -> Result<()> {
        Store::new(self.owner.tree()).check_write(key, item)?;
        let tree_key = (tree, key.to_vec());
        let replaced = self.writes.get(&tree_key).map(|old| old.as_ref().map_or(0, |old| old.value.len()));
        let value_bytes = self.value_bytes - replaced.unwrap_or(0) + item.map_or(0, |item| item.value.len());
        if value_bytes > VALUE_BYTES_MAX || replaced.is_none() && self.writes.len() == KEYS_MAX {
            return Err(too_large());
        }
        self.value_bytes = value_bytes;
        self.writes.insert(tree_key, item.map(Item::to_vec));
        Ok(())
    }

    /// Takes back the buffered write of `key`, and returns the item that it would have stored.
    pub fn take_write(&mut self, tree: TreeRef, key: &[u8]) -> Option<Item> {
        let item = self.writes.remove(&(tree, key.to_vec()))??;
        self.value_bytes -= item.value.len();
        Some(item)
    }

    /// Forgets all the writes, so that a commit only validates the reads.
    pub fn discard_writes(&mut self) {
        self.writes.clear();
        self.value_bytes = 0;
    }

    pub(super) fn check_read_limit(&self) -> Result<()> {
        if self.reads.keys.len() + self.reads.ranges.len() < KEYS_MAX { Ok(()) } else { Err(too_large()) }
    }

    /// Makes all the writes take effect at one moment, at which no key that was read had been changed.
    #[boxed]
    pub async fn commit(mut self) -> Result<()> {
        let owned = self.owner.tree().fork();
        let tree = owned.tree();
        if self.writes.is_empty() {
            return self.reads.validate(tree, &self.writes, None).await;
        }
        let committer = Committer { tree, reads: &self.reads, writes: &self.writes };
        if retry!(tree.request, committer.commit_in_one_leaf().await)? {
            return Ok(());
        }
        let spare = self.spare_status.take().unwrap_or_else(|| self.status_pool.take(&tree));
        committer.commit_with_intents(self.status_pool.await_id(&tree, spare).await?).await
    }
}

/// A transaction's own write, unless it is a delete or its deadline has passed.
pub(super) fn unless_expired<'i>(store: Store<'_>, written: &'i Option<Item>) -> Option<&'i Item> {
    written.as_ref().filter(|item| !store.tree.request.has_passed(item.attributes.expires_ms))
}

/// The value of an entry that the transaction has read, unless it had expired by `now_ms`.
#[boxed]
pub(super) async fn load<'c>(
    store: Store<'c>,
    key: &'c [u8],
    stored: Option<Stored<'c>>,
    now_ms: Option<u64>,
) -> Result<Option<Item>> {
    let (Some(stored), mut value) = (stored, Vec::new()) else { return Ok(None) };
    match retry!(store.tree.request, store.load(key, stored, now_ms, &mut value).await)? {
        Loaded::Found(attributes) => Ok(Some(Item { value, attributes })),
        Loaded::Expired => Ok(None),
        Loaded::Overwritten => Err(conflict("a key that it read has changed")),
    }
}

fn too_large() -> Error {
    ErrorKind::InvalidInput.because(format_args!(
        "a transaction can read {KEYS_MAX} keys, and write {KEYS_MAX} keys with {} MiB of values; split this one",
        VALUE_BYTES_MAX >> 20
    ))
}
