//! A transaction as its user sees it: reads that see its own writes, limits, and retrying.

use std::collections::BTreeSet;
use std::ops::Bound;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Deadline, Error, ErrorKind, Result};
use farleaf_layout::{Address, NodeRef, Stored, StoredBuf, TreeId, Value};
use futures_util::future::try_join_all;

use super::Bucket;
use super::engine::{NoRoom, Page, PageRequest, Row};
use super::reserved_tags::{self, Allowed};
use crate::op::{Op, persist};
use crate::tree::{Cursor, Version};
use crate::txn::{Draft, RangeRead, Writes, conflict};
use crate::value::Loaded;
use crate::{Item, KeyRange, Observed, Operation, Summary};

/// How many keys [`Transaction::prefetch`] reads at once.
const READS_IN_FLIGHT: usize = 64;

/// Reads and writes of any keys in any buckets, which take effect together or not at all.
///
/// No key is locked or written before [`Self::commit`], so dropping it rolls it back. Until it has
/// committed, its reads may be of different moments; if they were, it fails with `Conflict`.
pub struct Transaction {
    draft: Draft,
    owner: Bucket,
    value_bytes: usize,
    /// The keys whose last write is the head of a large Redis collection, which the commit has to check.
    heads: BTreeSet<(TreeRef, Vec<u8>)>,
}

impl Transaction {
    /// The most keys that a transaction can write, and the most keys and ranges that it can read.
    pub const KEYS_MAX: usize = 100_000;
    /// The most bytes of values that a transaction can write.
    pub const VALUE_BYTES_MAX: usize = 512 << 20;

    pub(super) fn new(owner: &Bucket) -> Self {
        Self { draft: Draft::new(owner.call()), owner: owner.clone(), value_bytes: 0, heads: BTreeSet::new() }
    }

    /// The value of `key`.
    pub async fn get(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let item = self.get_item(bucket, key.as_ref()).await?;
        item.map(|item| item.attributes.expect_bytes(key.as_ref()).map(|()| item.value)).transpose()
    }

    /// The value of `key`, with its attributes.
    pub async fn get_item(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Item>> {
        let (key, deadline) = ((bucket.tree, key.as_ref().to_vec()), self.owner.deadline());
        let op = self.owner.op(&deadline).on(bucket.tree);
        if let Some(written) = self.draft.writes.get(&key) {
            return Ok(unexpired(op, written).cloned());
        }
        if !self.draft.reads.keys.contains_key(&key) {
            self.expect_room_to_read()?;
            let observed = op.begin(Operation::Get).end(op.observe(&key.1).await)?;
            let reads = &mut self.draft.reads;
            observed.item.iter().for_each(|item| reads.note_live(key.0, &key.1, item.attributes));
            // If a range of this transaction has found the key live, that answer stands.
            if observed.item.is_some() || reads.last_live_ms(&key).is_none() {
                reads.keys.insert(key, (observed.stored, observed.version));
                return Ok(observed.item);
            }
            reads.keys.insert(key.clone(), (observed.stored, observed.version));
        }
        let reads = &self.draft.reads;
        load(op, &key.1, reads.keys[&key].0.as_ref().map(StoredBuf::get), reads.last_live_ms(&key)).await
    }

    /// The length and attributes of the value of `key`.
    pub(super) async fn summarize(
        &mut self,
        bucket: &Bucket,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Summary>> {
        self.prefetch(bucket, &[key.as_ref()]).await?;
        let (key, deadline) = ((bucket.tree, key.as_ref().to_vec()), self.owner.deadline());
        let (op, reads) = (self.owner.op(&deadline), &self.draft.reads);
        match self.draft.writes.get(&key) {
            Some(written) => Ok(unexpired(op, written).map(Summary::of)),
            None => {
                op.summary(&key.1, reads.keys[&key].0.as_ref().map(StoredBuf::get), reads.last_live_ms(&key))
            }
        }
    }

    /// Reads `keys` many at a time, so that asking for each of them afterwards takes no round trip, unless its
    /// value is large. They all count as read.
    #[boxed]
    pub(super) async fn prefetch<'k>(&mut self, bucket: &Bucket, keys: &[&'k [u8]]) -> Result<()> {
        for keys in keys.chunks(READS_IN_FLIGHT) {
            let (deadline, draft) = (self.owner.deadline(), &self.draft);
            let op = self.owner.op(&deadline).on(bucket.tree);
            let mut unread: Vec<_> = keys.iter().map(|key| (bucket.tree, key.to_vec())).collect();
            unread.retain(|key| !draft.writes.contains_key(key) && !draft.reads.keys.contains_key(key));
            let reads: Vec<_> = unread.iter().map(|(_, key)| op.summarize(key)).collect();
            for (observed, key) in try_join_all(reads).await?.into_iter().zip(unread) {
                self.expect_room_to_read()?;
                observed.item.inspect(|found| self.draft.reads.note_live(key.0, &key.1, found.attributes));
                self.draft.reads.keys.insert(key, (observed.stored, observed.version));
            }
        }
        Ok(())
    }

    /// The version at which this transaction read `key`, if it did.
    pub(super) fn version(&self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Option<Version> {
        self.draft.reads.keys.get(&(bucket.tree, key.as_ref().to_vec())).map(|&(_, version)| version)
    }

    /// Whether this transaction read `key`, and found just what `observed` did.
    pub(super) fn agrees_with<T>(
        &self,
        bucket: &Bucket,
        key: impl AsRef<[u8]>,
        observed: &Observed<T>,
    ) -> bool {
        let read = self.draft.reads.keys.get(&(bucket.tree, key.as_ref().to_vec()));
        read.is_some_and(|(stored, _)| *stored == observed.stored)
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

    pub(super) fn write(&mut self, bucket: &Bucket, key: &[u8], item: Option<Item<&[u8]>>) -> Result<()> {
        self.owner.op(&self.owner.deadline()).check_write(key, item)?;
        let (key, writes) = ((bucket.tree, key.to_vec()), &mut self.draft.writes);
        let replaced = writes.get(&key).map(|old| old.as_ref().map_or(0, |old| old.value.len()));
        let value_bytes = self.value_bytes - replaced.unwrap_or(0) + item.map_or(0, |item| item.value.len());
        if value_bytes > Self::VALUE_BYTES_MAX || replaced.is_none() && writes.len() == Self::KEYS_MAX {
            return Err(too_large());
        }
        self.value_bytes = value_bytes;
        self.heads.remove(&key);
        writes.insert(key, item.map(Item::to_vec));
        Ok(())
    }

    fn expect_room_to_read(&self) -> Result<()> {
        if self.draft.reads.keys.len() + self.draft.reads.ranges.len() < Self::KEYS_MAX {
            Ok(())
        } else {
            Err(too_large())
        }
    }

    /// The first `limit` pairs in a range of keys. A key that appears among them meanwhile is a conflict.
    pub async fn range(
        &mut self,
        bucket: &Bucket,
        range: impl Into<KeyRange>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.strings(bucket, range.into(), false, limit).await
    }

    /// The last `limit` pairs in a range of keys, from the last one down.
    pub async fn range_reverse(
        &mut self,
        bucket: &Bucket,
        range: impl Into<KeyRange>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.strings(bucket, range.into(), true, limit).await
    }

    async fn strings(
        &mut self,
        bucket: &Bucket,
        range: KeyRange,
        is_reverse: bool,
        rows_max: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let request = PageRequest { range, is_reverse, rows_max, with_values: true };
        let page = self.scan(bucket, request, false, &mut |_| Ok(())).await?;
        Ok(page.rows.into_iter().map(|row| (row.key, row.value)).collect())
    }

    /// Reads rows until there are enough, or `reserve` refuses one.
    #[boxed]
    pub(super) async fn scan(
        &mut self,
        bucket: &Bucket,
        request: PageRequest,
        with_collections: bool,
        reserve: &mut (dyn FnMut(usize) -> Result<(), NoRoom> + Send),
    ) -> Result<Page> {
        let PageRequest { range, is_reverse: reverse, rows_max: limit, with_values } = request;
        if range.is_empty() || limit == 0 {
            return Ok(Page::default());
        }
        self.expect_room_to_read()?;
        let deadline = self.owner.deadline();
        let op = self.owner.op(&deadline).on(bucket.tree);
        let mut own = own_writes(&self.draft.writes, op.tree, &range, reverse).peekable();
        let (mut pairs, mut read) = (Vec::new(), RangeRead::new(bucket.tree, range.clone()));
        let mut cursor = Cursor::new(range, reverse, None);
        (cursor.wanted, cursor.versions) = (Some(limit), Some(Vec::new()));
        let (mut has_entry, mut refused) = (cursor.advance(op).await?, None);
        while pairs.len() < limit {
            let stored_key = has_entry.then(|| cursor.entry().key.to_vec());
            let is_first = |key: &[u8]| {
                stored_key.as_deref().is_none_or(|stored| if reverse { key >= stored } else { key <= stored })
            };
            let written = own.next_if(|(key, _)| is_first(key));
            let Some(key) = written.map(|(key, _)| key.to_vec()).or(stored_key.clone()) else { break };
            let is_stored = stored_key.as_ref() == Some(&key);
            let (stored, now_ms) =
                if is_stored { settle(op, &key, cursor.entry().stored).await? } else { (None, None) };
            let now_ms =
                now_ms.and_then(|_| self.draft.reads.last_live_ms(&(op.tree, key.clone()))).or(now_ms);
            let stored = stored.as_ref().map(StoredBuf::get);
            let summary = match written {
                Some((_, item)) => unexpired(op, item).map(Summary::of),
                None => op.summary(&key, stored, now_ms)?,
            };
            if let Some(summary) =
                summary.filter(|found| with_collections || !found.attributes.is_collection())
            {
                if reserve(Row::memory_bytes(&key, summary, with_values)).is_err() {
                    refused = Some(key);
                    break;
                }
                let value = match written {
                    _ if !with_values => Some(Vec::new()),
                    Some((_, item)) => item.as_ref().map(|item| item.value.clone()),
                    None => load(op, &key, stored, now_ms).await?.map(|item| item.value),
                };
                read.add(&key, stored);
                if written.is_none() {
                    self.draft.reads.note_live(op.tree, &key, summary.attributes);
                }
                pairs.extend(value.map(|value| Row { key, summary, value }));
            } else {
                read.add(&key, stored);
            }
            if is_stored {
                cursor.wanted = Some(limit - pairs.len());
                has_entry = pairs.len() < limit && cursor.advance(op).await?;
            }
        }
        // Only the part that was returned has to stay the same.
        if let Some(Row { key: last, .. }) = pairs.last().filter(|_| pairs.len() == limit) {
            read.range = if reverse { read.range.intersect(last..) } else { read.range.intersect(..=last) };
        }
        if let Some(next) = &refused {
            let above = (Bound::Excluded(next), Bound::Unbounded);
            read.range = if reverse { read.range.intersect(above) } else { read.range.intersect(..next) };
        }
        read.versions = cursor.versions.unwrap_or_default();
        drop(own);
        self.draft.reads.ranges.push(read);
        Ok(Page { rows: pairs, is_cut_short: refused.is_some() })
    }

    /// Makes all the writes take effect at one moment, at which all the reads still stood.
    pub async fn commit(mut self) -> Result<()> {
        if !self.heads.is_empty() {
            self.check_heads().await?;
        }
        let Self { draft, owner, .. } = self;
        let deadline = owner.deadline();
        let op = owner.op(&deadline);
        op.begin(Operation::Commit).end(op.finish(draft.commit()).await)
    }

    /// Reads each key that gets a head, so that the transaction commits only while the key holds that head.
    #[boxed]
    async fn check_heads(&mut self) -> Result<()> {
        for key in std::mem::take(&mut self.heads) {
            // Without its own write, the transaction reads what the key holds.
            let Some(Some(head)) = self.draft.writes.remove(&key) else { continue };
            let current = self.get_item(&self.owner.sibling(key.0), &key.1).await?;
            reserved_tags::expect_same_head(&key.1, head.as_ref(), current.as_ref())?;
            self.draft.writes.insert(key, Some(head));
        }
        Ok(())
    }

    /// Rolls back, but fails with `Conflict` if the reads were not of one moment. Call it before acting on
    /// an error that those reads led to.
    pub async fn roll_back(mut self) -> Result<()> {
        self.draft.writes.clear();
        self.commit().await
    }
}

fn too_large() -> Error {
    ErrorKind::InvalidInput.because(format_args!(
        "a transaction can read {0} keys, and write {0} keys with {1} MiB of values; split this one",
        Transaction::KEYS_MAX,
        Transaction::VALUE_BYTES_MAX >> 20
    ))
}

fn unexpired<'i>(op: Op<'_>, item: &'i Option<Item>) -> Option<&'i Item> {
    item.as_ref().filter(|item| !op.is_past(item.attributes.expires_ms, None))
}

/// The writes in a range that is not empty, lazily, since the caller may want only the first.
fn own_writes<'w>(
    writes: &'w Writes,
    tree: TreeRef,
    range: &KeyRange,
    reverse: bool,
) -> impl Iterator<Item = (&'w [u8], &'w Option<Item>)> + use<'w> {
    let next_tree = TreeRef {
        id: TreeId(tree.id.0 + 1),
        root: NodeRef { address: Address::DEFAULT_ROOT, generation: 0 },
    };
    let end = range.end.clone().map_or((next_tree, Vec::new()), |end| (tree, end));
    let mut inside = writes.range((tree, range.start.clone())..end);
    std::iter::from_fn(move || if reverse { inside.next_back() } else { inside.next() })
        .map(|((_, key), item)| (&key[..], item))
}

/// [`Op::settled`] for an entry that a scan has read. Only an intent or an expired value is read again.
async fn settle(op: Op<'_>, key: &[u8], stored: Stored<'_>) -> Result<(Option<StoredBuf>, Option<u64>)> {
    let expires_ms = Value::parse(stored).and_then(|value| value.expires_ms);
    let now_ms = expires_ms.map(|_| op.runtime().wall_ms());
    if stored.form.is_intent() || op.is_past(expires_ms, now_ms) {
        let (seen, now_ms) = persist!(op, op.settled(key).await)?;
        Ok((seen.stored().map(StoredBuf::from), now_ms))
    } else {
        Ok((Some(stored.into()), now_ms))
    }
}

#[boxed]
async fn load<'c>(
    op: Op<'c>,
    key: &'c [u8],
    stored: Option<Stored<'c>>,
    now_ms: Option<u64>,
) -> Result<Option<Item>> {
    let (Some(stored), mut value) = (stored, Vec::new()) else { return Ok(None) };
    match persist!(op, op.load(key, stored, now_ms, &mut value).await)? {
        Loaded::Found(attributes) => Ok(Some(Item { value, attributes })),
        Loaded::Expired => Ok(None),
        Loaded::Overwritten => Err(conflict("a key that it read has changed")),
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
        let runtime = self.owner.op(&self.deadline).runtime();
        if error.is_retryable() && self.deadline.pause(runtime).await { Ok(()) } else { Err(error) }
    }
}
