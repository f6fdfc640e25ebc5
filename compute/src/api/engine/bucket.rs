//! Operations on single keys. Each is linearizable.

use std::sync::Arc;

use super::page::read_page;
use super::{Attributes, Deferred, Item, NoRoom, Page, PageRequest, Reserve, Result, Summary, Version};
use crate::api;
use crate::kv::Observed;
use crate::metrics::Operation;
use crate::remote::retry;

/// An ordered map from keys to tagged values. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Bucket(pub(super) api::Bucket);

impl From<api::Bucket> for Bucket {
    fn from(bucket: api::Bucket) -> Self {
        Self(bucket)
    }
}

/// What a key held when it was read, for a later write that depends on that.
#[derive(Clone, Debug)]
pub struct Observation(pub(super) Observed<()>);

impl Observation {
    fn split<T>(Observed { item, version, stored }: Observed<T>) -> (Option<T>, Self) {
        let observation = Self(Observed { item: item.as_ref().map(drop), version, stored });
        (item, observation)
    }

    /// Whether the key existed and had not expired.
    pub fn exists(&self) -> bool {
        self.0.item.is_some()
    }

    /// Changes with every write of the key, and sometimes without one.
    pub fn version(&self) -> Version {
        self.0.version
    }
}

impl Bucket {
    /// A handle for running a client's requests one after another, with one wait for the disk after many.
    ///
    /// Its operations take effect as usual, but note in `deferred` what they would have waited for. A crash can
    /// undo what they return, so tell nobody until [`Self::await_deferred`] has succeeded. Its writes do not copy
    /// their arguments, so poll each to its end: dropping one can make other writes fail with an unknown outcome.
    #[must_use]
    pub fn pipelined(&self, deferred: Arc<Deferred>) -> Self {
        Self(self.0.never_cancelled().deferring(deferred))
    }

    /// Does all the waiting that is noted in `deferred`. If that fails, any of the results may be untrue.
    pub async fn await_deferred(&self, deferred: &Deferred) -> Result<()> {
        self.0.request(&self.0.deadline()).await_deferred(deferred).await
    }

    /// Waits until no crash can undo what was read at `version`, even in `buffered` mode. It fails with
    /// `Conflict` if one may have already.
    pub async fn await_durable(&self, version: Version) -> Result<()> {
        let deadline = self.0.deadline();
        let request = self.0.request(&deadline);
        retry!(request, version.await_durable(request).await)
    }

    /// A hint that `keys` are about to be used one by one. On `shm` it lets their CPU cache misses overlap.
    pub fn expect_reads(&self, keys: &[&[u8]]) {
        self.0.store(&self.0.deadline()).tree.prefetch(keys);
    }

    /// Replaces the contents of `value` with the value of `key`. If the key's location is cached, this does not
    /// allocate beyond `value`.
    pub async fn get_into(
        &self,
        key: &[u8],
        value: &mut Vec<u8>,
        reserve: impl Reserve,
    ) -> Result<Result<Option<Attributes>, NoRoom>> {
        let deadline = self.0.deadline();
        let store = self.0.store(&deadline);
        store.tree.request.begin(Operation::Get).end(store.get(key, value, reserve).await)
    }

    /// The value of `key`, and what [`Self::replace`] needs in order to depend on it.
    pub async fn observe(
        &self,
        key: &[u8],
        mut reserve: impl Reserve,
    ) -> Result<Result<(Option<Item>, Observation), NoRoom>> {
        let deadline = self.0.deadline();
        let store = self.0.store(&deadline);
        let observed =
            store.tree.request.begin(Operation::Get).end(store.observe_within(key, &mut reserve).await)?;
        Ok(observed.map(Observation::split))
    }

    /// Like [`Self::observe`], with the value's length in place of its bytes.
    pub async fn summarize(&self, key: &[u8]) -> Result<(Option<Summary>, Observation)> {
        let deadline = self.0.deadline();
        let store = self.0.store(&deadline);
        store.tree.request.begin(Operation::Get).end(store.summarize(key).await).map(Observation::split)
    }

    /// The first rows of a range. They are not of one moment, but no key that exists throughout is left out.
    pub async fn page(&self, request: PageRequest, reserve: impl Reserve) -> Result<Page> {
        read_page(|range| self.0.range(range), request, reserve).await
    }

    /// Stores `item`, whatever the key holds.
    #[inline]
    pub fn put<'a>(
        &'a self,
        key: &'a [u8],
        item: Item<&'a [u8]>,
    ) -> impl Future<Output = Result<()>> + Send + 'a {
        self.0.put_unchecked(key, item)
    }

    /// Deletes `key`. Returns whether it existed.
    pub async fn delete(&self, key: &[u8]) -> Result<bool> {
        self.0.delete(key).await
    }

    /// Stores `item` or deletes the key, if it still holds what was observed. Returns whether it did.
    pub async fn replace(&self, key: &[u8], seen: &Observation, item: Option<Item<&[u8]>>) -> Result<bool> {
        self.0.replace_unchecked(key, &seen.0, item).await
    }

    /// Changes the deadline of `key`, if it still holds the value that was observed. Returns whether it did.
    /// A large value is not written again.
    pub async fn set_deadline(
        &self,
        key: &[u8],
        seen: &Observation,
        expires_ms: Option<u64>,
    ) -> Result<bool> {
        self.0.set_deadline(key, &seen.0, expires_ms).await
    }
}
