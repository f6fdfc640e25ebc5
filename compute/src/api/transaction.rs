//! Transactions, and the pacing of their retries.

use std::collections::BTreeSet;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Deadline, Error, Result};

use super::Bucket;
use super::reserved_tags::{self, Allowed};
use crate::key_range::KeyRange;
use crate::kv::{Item, PageRequest};
use crate::metrics::Operation;
use crate::txn::{self, Draft};

/// Reads and writes of any keys in any buckets, which take effect together or not at all.
///
/// No key is locked or written before [`Self::commit`], so dropping it rolls it back. Until it has
/// committed, its reads may be of different moments; if they were, it fails with `Conflict`.
pub struct Transaction {
    pub(super) draft: Draft,
    /// The handle that began it, whose client and meter it uses.
    pub(super) owner: Bucket,
    /// The keys whose last write is the head of a large Redis collection, which the commit has to check.
    heads: BTreeSet<(TreeRef, Vec<u8>)>,
}

impl Transaction {
    /// The most keys that a transaction can write, and the most keys and ranges that it can read.
    pub const KEYS_MAX: usize = txn::KEYS_MAX;
    /// The most bytes of values that a transaction can write.
    pub const VALUE_BYTES_MAX: usize = txn::VALUE_BYTES_MAX;

    pub(super) fn new(owner: &Bucket) -> Self {
        let draft = Draft::new(owner.owned_tree(), owner.client().status_pool.clone());
        Self { draft, owner: owner.clone(), heads: BTreeSet::new() }
    }

    /// The value of `key`.
    pub async fn get(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let item = self.get_item(bucket, key.as_ref()).await?;
        item.map(|item| item.attributes.ensure_string(key.as_ref()).map(|()| item.value)).transpose()
    }

    /// The value of `key`, with its attributes.
    pub async fn get_item(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Item>> {
        let deadline = self.owner.deadline();
        let store = self.owner.store_of(bucket.tree, &deadline);
        Ok(self.draft.get(store, key.as_ref(), &mut |_| Ok(())).await?.expect("nothing was refused"))
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(bucket, key.as_ref(), Some(Item::plain(value.as_ref())))
    }

    /// Stores a value with a type or a deadline. See [`Attributes::tag`](crate::Attributes::tag) for what the
    /// reserved tags accept. The bytes of a large collection are compared with its key's at the commit.
    pub fn put_item(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>, item: Item<&[u8]>) -> Result<()> {
        let allowed = reserved_tags::check(key.as_ref(), item)?;
        self.write(bucket, key.as_ref(), Some(item))?;
        if allowed == Allowed::OverItself {
            self.heads.insert((bucket.tree, key.as_ref().to_vec()));
        }
        Ok(())
    }

    /// Deletes `key`, if it exists.
    pub fn delete(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(bucket, key.as_ref(), None)
    }

    fn write(&mut self, bucket: &Bucket, key: &[u8], item: Option<Item<&[u8]>>) -> Result<()> {
        self.draft.write(bucket.tree, key, item)?;
        if !self.heads.is_empty() {
            self.heads.remove(&(bucket.tree, key.to_vec()));
        }
        Ok(())
    }

    /// The first `limit` pairs in a range of keys. A key that appears among them meanwhile is a conflict.
    pub async fn range(
        &mut self,
        bucket: &Bucket,
        range: impl Into<KeyRange>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.read_strings(bucket, range.into(), false, limit).await
    }

    /// The last `limit` pairs in a range of keys, from the last one down.
    pub async fn range_reverse(
        &mut self,
        bucket: &Bucket,
        range: impl Into<KeyRange>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.read_strings(bucket, range.into(), true, limit).await
    }

    async fn read_strings(
        &mut self,
        bucket: &Bucket,
        range: KeyRange,
        is_reverse: bool,
        rows_max: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let (request, deadline) =
            (PageRequest { range, is_reverse, rows_max, with_values: true }, self.owner.deadline());
        let store = self.owner.store_of(bucket.tree, &deadline);
        let page = self.draft.read_page(store, request, false, &mut |_| Ok(())).await?;
        Ok(page.rows.into_iter().map(|row| (row.key, row.value)).collect())
    }

    /// Makes all the writes take effect at one moment, at which no key that was read had been changed.
    pub async fn commit(mut self) -> Result<()> {
        if !self.heads.is_empty() {
            self.check_heads().await?;
        }
        let Self { draft, owner, .. } = self;
        let deadline = owner.deadline();
        let request = owner.request(&deadline);
        request.begin(Operation::Commit).end(request.run_to_completion(draft.commit()).await)
    }

    /// Reads each key that gets a head, so that the transaction commits only while the key holds that head.
    #[boxed]
    async fn check_heads(&mut self) -> Result<()> {
        for (tree, key) in std::mem::take(&mut self.heads) {
            // Without its own write, the transaction reads what the key holds.
            let Some(head) = self.draft.take_write(tree, &key) else { continue };
            let current = self.get_item(&self.owner.with_tree(tree), &key).await?;
            reserved_tags::expect_same_head(&key, head.as_ref(), current.as_ref())?;
            self.draft.write(tree, &key, Some(head.as_ref()))?;
        }
        Ok(())
    }

    /// Rolls back, but fails with `Conflict` if the reads were not of one moment. Call it before acting on
    /// an error that those reads led to.
    pub async fn roll_back(mut self) -> Result<()> {
        self.draft.discard_writes();
        self.commit().await
    }
}

/// Paces the attempts of one transaction: random backoff, up to the client's timeout.
pub struct Retry {
    owner: Bucket,
    deadline: Deadline,
}

impl Retry {
    pub(super) fn new(owner: &Bucket) -> Self {
        Self { deadline: owner.deadline(), owner: owner.clone() }
    }

    /// Pauses if another attempt may succeed and there is time for one. Otherwise returns `error`.
    pub async fn after(&self, error: Error) -> Result<()> {
        let runtime = &*self.owner.client().cluster.runtime;
        if error.is_retryable() && self.deadline.pause(runtime).await { Ok(()) } else { Err(error) }
    }
}
