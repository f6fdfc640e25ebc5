//! Operations on single keys. Each is linearizable.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_layout::StoredBuf;

use super::{Attributes, Deferred, Item, NoRoom, Page, PageRequest, Reserve, Result, Summary, Version};
use crate::op::{Op, persist};
use crate::tree::Seen;
use crate::value::Loaded;
use crate::{Observed, Operation, api};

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
        self.0.await_deferred(deferred).await
    }

    /// Waits until no crash can undo what was read at `version`, even in `buffered` mode. It fails with
    /// `Conflict` if one may have already.
    pub async fn await_durable(&self, version: Version) -> Result<()> {
        self.0.await_durable(version).await
    }

    /// A hint that `keys` are about to be used one by one. On `shm` it lets their CPU cache misses overlap.
    pub fn expect_reads(&self, keys: &[&[u8]]) {
        self.0.expect_reads(keys);
    }

    /// Replaces the contents of `value` with the value of `key`. If the key's location is cached, this does not
    /// allocate beyond `value`, and `reserve` is asked only after the read.
    pub async fn get_into(
        &self,
        key: &[u8],
        value: &mut Vec<u8>,
        mut reserve: impl Reserve,
    ) -> Result<Result<Option<Attributes>, NoRoom>> {
        let deadline = self.0.deadline();
        let op = self.0.op(&deadline);
        let begun = op.begin(Operation::Get);
        if let Some(attributes) = op.get_warm(key, value).await {
            begun.end_many(1, 0);
            return Ok(reserve(value.len()).map(|()| Some(attributes)));
        }
        Ok(begun.end(read(op, key, value, &mut reserve).await)?.map(|(attributes, _)| attributes))
    }

    /// The value of `key`, and what [`Self::replace`] needs in order to depend on it.
    pub async fn observe(
        &self,
        key: &[u8],
        mut reserve: impl Reserve,
    ) -> Result<Result<(Option<Item>, Observation), NoRoom>> {
        let (deadline, mut value) = (self.0.deadline(), Vec::new());
        let op = self.0.op(&deadline);
        let found = op.begin(Operation::Get).end(read(op, key, &mut value, &mut reserve).await)?;
        Ok(found.map(|(attributes, seen)| {
            Observation::split(Observed {
                item: attributes.map(|attributes| Item { value, attributes }),
                version: seen.version(),
                stored: seen.stored().map(StoredBuf::from),
            })
        }))
    }

    /// Like [`Self::observe`], with the value's length in place of its bytes.
    pub async fn summarize(&self, key: &[u8]) -> Result<(Option<Summary>, Observation)> {
        self.0.summarize(key).await.map(Observation::split)
    }

    /// The first rows of a range. They are not of one moment, but no key that exists throughout is left out.
    pub async fn page(&self, request: PageRequest, reserve: impl Reserve) -> Result<Page> {
        Page::read(|range| self.0.range(range), request, reserve).await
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

/// Looks `key` up, asks for room for its value, and then reads the value into `out`.
#[boxed]
async fn read<'c>(
    op: Op<'c>,
    key: &'c [u8],
    out: &mut Vec<u8>,
    reserve: &mut (dyn FnMut(usize) -> Result<(), NoRoom> + Send),
) -> Result<Result<(Option<Attributes>, Seen), NoRoom>> {
    op.check_key(key)?;
    out.clear();
    loop {
        let (seen, now_ms) = persist!(op, op.settled(key).await)?;
        let Some((stored, summary)) = seen.stored().zip(op.summary(key, seen.stored(), now_ms)?) else {
            return Ok(Ok((None, seen)));
        };
        if reserve(summary.len).is_err() {
            return Ok(Err(NoRoom));
        }
        match op.load(key, stored, now_ms, out).await {
            Ok(Loaded::Found(attributes)) => return Ok(Ok((Some(attributes), seen))),
            Ok(Loaded::Expired) => return Ok(Ok((None, seen))),
            Ok(Loaded::Overwritten) => op.pause(&"a large value to pass its checksum").await?,
            Err(error) => op.endure(error).await?,
        }
    }
}
