//! The operations on one bucket's keys.

use std::fmt;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Deadline, ErrorKind, Result};
use farleaf_layout::{Stored, StoredBuf};
use futures_util::future::{join_all, try_join_all};

use super::Scan;
use super::reserved_tags::{self, Allowed};
use crate::btree::{Condition, OwnedTree, Tree, Verdict};
use crate::client::ClientState;
use crate::key_range::KeyRange;
use crate::kv::{Attributes, Item, Observed, Store};
use crate::metrics::{Meter, Operation};
use crate::remote::{Deferred, Request};

/// How many operations of a batch are in flight at once.
const BATCH_IN_FLIGHT: usize = 64;

/// What all the handles of one client share. It closes the client when the last of them is dropped.
pub(super) struct Connection(pub ClientState);

impl Drop for Connection {
    fn drop(&mut self) {
        let client = self.0.clone();
        self.0.cluster.runtime.spawn(async move { drop(client.close().await) });
    }
}

/// An ordered map from byte strings to byte strings. Cheap to clone, and to share between threads.
///
/// Each operation on one key is linearizable. A write whose future is dropped runs to its end in the
/// background.
#[derive(Clone)]
pub struct Bucket {
    connection: Arc<Connection>,
    pub(super) tree: TreeRef,
    meter: Option<Arc<Meter>>,
    deferred: Option<Arc<Deferred>>,
    is_never_cancelled: bool,
}

impl fmt::Debug for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Bucket").field(&self.tree.id.0).finish()
    }
}

impl Bucket {
    pub(super) fn new(connection: Arc<Connection>, tree: TreeRef) -> Self {
        Self { connection, tree, meter: None, deferred: None, is_never_cancelled: false }
    }

    /// A handle like this one, for another tree.
    pub(super) fn with_tree(&self, tree: TreeRef) -> Self {
        Self { tree, ..self.clone() }
    }

    #[inline]
    pub(super) fn client(&self) -> &ClientState {
        &self.connection.0
    }

    /// The deadline of a new call. The caller keeps it, and lends it to [`Self::request`] or [`Self::store`].
    #[inline]
    pub(super) fn deadline(&self) -> Deadline {
        Deadline::new(self.client().cluster.options.timeout)
    }

    #[inline]
    pub(super) fn request<'a>(&'a self, deadline: &'a Deadline) -> Request<'a> {
        let (meter, deferred) = (self.meter.as_ref(), self.deferred.as_deref());
        Request { cluster: &self.client().cluster, deadline, meter, deferred }
    }

    /// This bucket's keys and values, for one call.
    #[inline]
    pub(super) fn store<'a>(&'a self, deadline: &'a Deadline) -> Store<'a> {
        self.store_of(self.tree, deadline)
    }

    /// The keys and values of any tree, for one call through this handle.
    #[inline]
    pub(super) fn store_of<'a>(&'a self, tree: TreeRef, deadline: &'a Deadline) -> Store<'a> {
        Store::new(Tree::new(self.request(deadline), &self.client().trees, tree))
    }

    /// This bucket's tree, for a call that may have to finish in the background.
    pub(super) fn owned_tree(&self) -> OwnedTree {
        self.client().owned_tree(self.tree, self.meter.as_ref())
    }

    /// A handle whose operations add what they cost to `meter`.
    #[must_use]
    pub fn metered(&self, meter: Arc<Meter>) -> Self {
        Self { meter: Some(meter), ..self.clone() }
    }

    /// A handle for a caller that polls every write to its end. Its writes neither copy their arguments nor
    /// allocate. If one is dropped all the same, the data is safe, but other writes may fail with an
    /// unknown outcome.
    #[must_use]
    pub fn never_cancelled(&self) -> Self {
        Self { is_never_cancelled: true, ..self.clone() }
    }

    /// A handle that notes in `deferred` the waits for a disk that its reads would do, and its writes too if it is
    /// [`Self::never_cancelled`].
    #[must_use]
    pub(super) fn deferring(&self, deferred: Arc<Deferred>) -> Self {
        Self { deferred: Some(deferred), ..self.clone() }
    }

    /// The value of `key`.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        let attributes = self.get_into(key.as_ref(), &mut value).await?;
        attributes.map(|attributes| attributes.ensure_string(key.as_ref()).map(|()| value)).transpose()
    }

    /// Replaces the contents of `value` with the value of `key`. With a warm cache this does not allocate.
    pub async fn get_into(&self, key: impl AsRef<[u8]>, value: &mut Vec<u8>) -> Result<Option<Attributes>> {
        let deadline = self.deadline();
        let store = self.store(&deadline);
        let running = store.tree.request.begin(Operation::Get);
        let found = running.end(store.get(key.as_ref(), value, |_| Ok(())).await)?;
        Ok(found.expect("nothing was refused"))
    }

    /// The values of `keys`, in their order. Each is read on its own: use a snapshot to read them as of one moment.
    pub async fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut values = vec![None; keys.len()];
        self.get_each(keys, |index, value| values[index] = Some(value.to_vec())).await?;
        Ok(values)
    }

    /// Like [`Self::get_many`], without copying: `found` gets the index and value of each key that exists.
    pub async fn get_each(
        &self,
        keys: &[impl AsRef<[u8]>],
        mut found: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let deadline = self.deadline();
        let store = self.store(&deadline);
        let keys: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
        keys.iter().try_for_each(|key| store.check_key(key))?;
        for (chunk, keys) in keys.chunks(BATCH_IN_FLIGHT).enumerate() {
            let (first, mut is_done) = (chunk * BATCH_IN_FLIGHT, [false; BATCH_IN_FLIGHT]);
            let running = store.tree.request.begin(Operation::Get);
            let cached = store.get_many_cached(keys, |index, value| {
                if !std::mem::replace(&mut is_done[index], true) {
                    found(first + index, value);
                }
            });
            cached.await;
            running.end_many(is_done.iter().filter(|&&is_done| is_done).count() as u64, 0);
            let rest: Vec<_> = (0..keys.len()).filter(|&index| !is_done[index]).collect();
            let gets: Vec<_> = rest.iter().map(|&index| self.get(keys[index])).collect();
            for (index, value) in rest.into_iter().zip(try_join_all(gets).await?) {
                value.inspect(|value| found(first + index, value));
            }
        }
        Ok(())
    }

    /// What `key` holds, in a form that [`Self::replace`] can depend on.
    pub async fn observe(&self, key: impl AsRef<[u8]>) -> Result<Observed> {
        let deadline = self.deadline();
        let store = self.store(&deadline);
        store.tree.request.begin(Operation::Get).end(store.observe(key.as_ref()).await)
    }

    /// Changes the deadline of `key`, if it still holds the value that was observed. Returns whether it did.
    pub(super) async fn set_deadline<T>(
        &self,
        key: &[u8],
        observed: &Observed<T>,
        expires_ms: Option<u64>,
    ) -> Result<bool> {
        let (Some(_), Some(old)) = (&observed.item, &observed.stored) else { return Ok(false) };
        let deadline = self.deadline();
        if self.is_never_cancelled {
            return Ok(self.store(&deadline).set_deadline(key, old, expires_ms).await?.is_applied());
        }
        let (owned, key, old) = (self.owned_tree(), key.to_vec(), old.clone());
        let setting = async move { Store::new(owned.tree()).set_deadline(&key, &old, expires_ms).await };
        Ok(self.request(&deadline).run_to_completion(setting).await?.is_applied())
    }

    /// Stores `value` under `key`.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), &Condition::NoIntent, Some(&Item::plain(value.as_ref()))).await.map(drop)
    }

    /// Stores a value with a type or a deadline. See [`Attributes::tag`] for what the reserved tags accept.
    pub async fn put_item(&self, key: impl AsRef<[u8]>, item: Item<&[u8]>) -> Result<()> {
        match reserved_tags::check(key.as_ref(), item)? {
            Allowed::Anywhere => self.put_unchecked(key.as_ref(), item).await,
            Allowed::OverItself => self.rewrite_head(key.as_ref(), None, item).await.map(drop),
        }
    }

    pub(super) async fn put_unchecked(&self, key: &[u8], item: Item<&[u8]>) -> Result<()> {
        self.write(key, &Condition::NoIntent, Some(&item)).await.map(drop)
    }

    /// Stores the head of a large collection over itself, which can change only its deadline. Returns false if
    /// the key's entry is not the `expected` one.
    #[boxed]
    async fn rewrite_head<'c>(
        &self,
        key: &[u8],
        expected: Option<&'c Option<StoredBuf>>,
        head: Item<&'c [u8]>,
    ) -> Result<bool> {
        let deadline = self.deadline();
        loop {
            let current = self.observe(key).await?;
            let has_expired = current.item.is_none() && current.stored.is_some();
            if expected.is_some_and(|stored| *stored != current.stored || has_expired) {
                return Ok(false);
            }
            reserved_tags::expect_same_head(key, head, current.item.as_ref())?;
            if self.replace_unchecked(key, &current, Some(head)).await? {
                return Ok(true);
            }
            self.request(&deadline).pause(&"other writers of the same key").await?;
        }
    }

    /// Stores each pair, many at once. It is not atomic: if it fails part-way, the error is `OutcomeUnknown`.
    /// If a key comes twice, the later value stays.
    pub async fn put_many(&self, pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Result<()> {
        let mut pairs: Vec<(&[u8], &[u8])> =
            pairs.iter().rev().map(|(key, value)| (key.as_ref(), value.as_ref())).collect();
        pairs.iter().try_for_each(|&(key, value)| {
            self.store(&self.deadline()).check_write(key, Some(Item::plain(value)))
        })?;
        // In key order, neighbours share a leaf's lock. The sort is stable and the list reversed, so of two equal keys
        // the later is kept.
        pairs.sort_by_key(|&(key, _)| key);
        pairs.dedup_by_key(|&mut (key, _)| key);
        for (chunk, pairs) in pairs.chunks(BATCH_IN_FLIGHT).enumerate() {
            let puts: Vec<_> = pairs.iter().map(|&(key, value)| self.put(key, value)).collect();
            let outcomes = join_all(puts).await;
            let may_have_stored = |outcome: &Result<()>| {
                outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::OutcomeUnknown)
            };
            let is_partial = chunk > 0 || outcomes.iter().any(may_have_stored);
            outcomes.into_iter().collect::<Result<()>>().map_err(|error| match is_partial {
                true => ErrorKind::OutcomeUnknown
                    .because(format_args!("only some of the pairs were stored: {error}")),
                false => error,
            })?;
        }
        Ok(())
    }

    /// Stores `value` unless `key` exists. Returns whether it did.
    pub async fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.swap(key.as_ref(), None, Some(value.as_ref())).await?.is_ok())
    }

    /// Deletes `key`. Returns whether it existed.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(matches!(
            self.write(key.as_ref(), &Condition::NoIntent, None).await?,
            Verdict::Applied { replaced: true }
        ))
    }

    /// Replaces `expected` with `new`, where `None` is an absent key. If the key holds something else, the
    /// inner error has that.
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Option<Vec<u8>>>> {
        match self.swap(key.as_ref(), expected, new).await? {
            Err(Some(found)) => found.attributes.ensure_string(key.as_ref()).map(|()| Err(Some(found.value))),
            swapped => Ok(swapped.map_err(|_| None)),
        }
    }

    async fn swap(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Option<Item>>> {
        let (new, deadline) = (new.map(Item::plain), self.deadline());
        let store = self.store(&deadline);
        store.check_write(key, new)?;
        // Most values are small and have no attributes. Assuming so lets the swap be tried without reading first.
        let inline = expected.filter(|&bytes| store.fits_in_leaf(bytes));
        if inline == expected {
            let guess = Condition::Exactly(inline.map(Stored::plain));
            if let Verdict::Applied { .. } = self.write(key, &guess, new.as_ref()).await? {
                return Ok(Ok(()));
            }
        }
        loop {
            let observed = store.tree.request.begin(Operation::Get).end(store.observe(key).await)?;
            let is_collection = observed.item.as_ref().is_some_and(|item| item.attributes.is_collection());
            if is_collection || observed.item.as_ref().map(|item| &*item.value) != expected {
                return Ok(Err(observed.item));
            }
            if self.replace(key, &observed, new).await? {
                return Ok(Ok(()));
            }
            store.tree.request.pause(&"other writers of the same key").await?;
        }
    }

    /// Stores `item` or deletes the key, if it holds just what it held when it was observed. Returns whether it did.
    pub async fn replace<T>(
        &self,
        key: impl AsRef<[u8]>,
        observed: &Observed<T>,
        item: Option<Item<&[u8]>>,
    ) -> Result<bool> {
        let key = key.as_ref();
        match item {
            Some(head) if reserved_tags::check(key, head)? == Allowed::OverItself => {
                if observed.item.is_none() {
                    reserved_tags::expect_same_head(key, head, None)?;
                }
                self.rewrite_head(key, Some(&observed.stored), head).await
            }
            _ => self.replace_unchecked(key, observed, item).await,
        }
    }

    pub(super) async fn replace_unchecked<T>(
        &self,
        key: &[u8],
        observed: &Observed<T>,
        item: Option<Item<&[u8]>>,
    ) -> Result<bool> {
        let stored = observed.stored.as_ref().map(StoredBuf::get);
        let condition = stored
            .filter(|_| observed.item.is_some())
            .map_or(Condition::Exactly(stored), Condition::Unexpired);
        Ok(self.write(key, &condition, item.as_ref()).await?.is_applied())
    }

    /// Replaces the value of `key` with what `change` makes of it, atomically, and returns that. `None` is an
    /// absent key. `change` runs again if another writer gets in between. A deadline is kept.
    pub async fn update<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        mut change: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<V>> {
        let (key, deadline) = (key.as_ref(), self.deadline());
        let store = self.store(&deadline);
        loop {
            let observed = store.tree.request.begin(Operation::Get).end(store.observe(key).await)?;
            observed.item.iter().try_for_each(|item| item.attributes.ensure_string(key))?;
            let new = change(observed.item.as_ref().map(|item| &*item.value));
            let attributes = observed.item.as_ref().map(|item| item.attributes).unwrap_or_default();
            if self
                .replace(key, &observed, new.as_ref().map(|value| Item { value: value.as_ref(), attributes }))
                .await?
            {
                return Ok(new);
            }
            store.tree.request.pause(&"other writers of the same key").await?;
        }
    }

    /// The pairs in a range of keys, in order. Nothing is read until they are asked for.
    pub fn range(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.clone(), range.into(), None)
    }

    /// The pairs whose keys start with `prefix`, in order.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.range(KeyRange::prefix(prefix))
    }

    /// Every write of one key comes through here, on its way to [`Store::write`].
    async fn write(
        &self,
        key: &[u8],
        condition: &Condition<Stored<'_>>,
        item: Option<&Item<&[u8]>>,
    ) -> Result<Verdict> {
        let deadline = self.deadline();
        let store = self.store(&deadline);
        let running =
            store.tree.request.begin(if item.is_some() { Operation::Put } else { Operation::Delete });
        if self.is_never_cancelled {
            return running.end(store.write(key, condition, item).await);
        }
        running.end(write_to_completion(store, key, *condition, item.copied()).await)
    }
}

/// Copies the arguments, so that the write can finish in the background if its caller drops it.
#[boxed]
async fn write_to_completion<'c>(
    store: Store<'c>,
    key: &'c [u8],
    condition: Condition<Stored<'c>>,
    item: Option<Item<&'c [u8]>>,
) -> Result<Verdict> {
    // An oversized value is refused before it is copied.
    store.check_write(key, item)?;
    let (owned, key, condition, item) =
        (store.tree.fork(), key.to_vec(), condition.to_buf(), item.map(Item::to_vec));
    let writing = store.tree.request.run_to_completion(async move {
        Store::new(owned.tree()).write(&key, &condition.get(), item.as_ref().map(Item::as_ref).as_ref()).await
    });
    writing.await
}
