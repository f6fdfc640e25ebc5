//! Reading one key: find its entry, get past any intent, judge its deadline, and fetch its value.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Result};
use farleaf_layout::{Body, Form, Stored, StoredBuf, Value};

use super::page::growth_only;
use super::{Attributes, Item, NoRoom, Observed, Reserve, Store, Summary, parse_value};
use crate::btree::Lookup;
use crate::remote::retry;
use crate::{extent, intents};

/// The result of fetching the value that an entry describes.
pub enum Loaded {
    Found(Attributes),
    Expired,
    /// Its extent has been freed since the entry was read.
    Overwritten,
}

/// A key's entry, or its absence, in a state that a caller may be told of: no intent, and in `sync` mode durable.
pub struct Settled {
    found: Lookup,
    /// If the value has a deadline, the time by which to judge it. A later reading of the clock must not be used to
    /// call the key expired; see [`Store::lookup`].
    pub now_ms: Option<u64>,
}

impl Settled {
    pub fn stored(&self) -> Option<Stored<'_>> {
        self.found.stored()
    }

    /// What a later write needs in order to depend on this read, together with `item`.
    fn into_observed<T>(self, item: Option<T>) -> Observed<T> {
        Observed { item, version: self.found.version(), stored: self.stored().map(StoredBuf::from) }
    }
}

impl Store<'_> {
    /// Replaces the contents of `out` with the value of `key`, and returns its attributes. `reserve` is asked before
    /// the value is fetched. For a small value whose location is cached, this is one READ and does not allocate.
    pub async fn get(
        &self,
        key: &[u8],
        out: &mut Vec<u8>,
        reserve: impl Reserve,
    ) -> Result<Result<Option<Attributes>, NoRoom>> {
        let mut reserve = growth_only(reserve, 0);
        // Fast path. Anything but a live value is left to the general path, which also reports any error.
        if let Some(cached) = self.tree.lookup_cached(key).await
            && let (stored, request) = (cached.stored(), &self.tree.request)
            && !stored.form.is_intent()
            && (request.is_reportable(cached.session(), cached.stamp)
                || request.await_reportable(cached.session(), cached.stamp).await.is_ok())
        {
            if stored.form == Form::PLAIN {
                out.clear();
                return Ok(reserve(stored.bytes.len()).map(|()| {
                    out.extend_from_slice(stored.bytes);
                    Some(Attributes::default())
                }));
            }
            if let Some(value) = Value::parse(stored).filter(|value| !request.has_passed(value.expires_ms)) {
                if reserve(value.body.bytes()).is_err() {
                    return Ok(Err(NoRoom));
                }
                if let Ok(Loaded::Found(attributes)) = self.fetch(key, value, out).await {
                    return Ok(Ok(Some(attributes)));
                }
            }
        }
        Ok(self.read(key, out, &mut reserve).await?.map(|(attributes, _)| attributes))
    }

    /// Calls `found` with the index and value of each of `keys` that is small, plain and where the cache says. It
    /// takes one round trip to each server. The caller must get the other keys one by one.
    pub async fn get_many_cached(&self, keys: &[&[u8]], mut found: impl FnMut(usize, &[u8])) {
        let lookups = self.tree.lookup_many_cached(keys, |index, session, entry| {
            if entry.stored.form == Form::PLAIN && self.tree.request.is_reportable(session, entry.stamp) {
                found(index, entry.stored.bytes);
            }
        });
        lookups.await
    }

    /// The value of `key`, in a form that a later write can depend on.
    #[boxed]
    pub async fn observe(&self, key: &[u8]) -> Result<Observed> {
        let observed = self.observe_within(key, &mut |_| Ok(())).await?;
        Ok(observed.expect("nothing was refused"))
    }

    /// Like [`Self::observe`]. `reserve` is asked before the value is fetched.
    pub async fn observe_within(
        &self,
        key: &[u8],
        reserve: &mut dyn Reserve,
    ) -> Result<Result<Observed, NoRoom>> {
        let mut value = Vec::new();
        let read = self.read(key, &mut value, &mut growth_only(reserve, 0)).await?;
        Ok(read.map(|(attributes, settled)| {
            settled.into_observed(attributes.map(|attributes| Item { value, attributes }))
        }))
    }

    /// Like [`Self::observe`], with the value's length in place of its bytes.
    #[boxed]
    pub async fn summarize(&self, key: &[u8]) -> Result<Observed<Summary>> {
        self.check_key(key)?;
        let settled = retry!(self.tree.request, self.lookup(key).await)?;
        let summary = self.summary_of(key, settled.stored(), settled.now_ms)?;
        Ok(settled.into_observed(summary))
    }

    /// The general path of a get. It asks `reserve` for the whole length of each value that it tries to fetch.
    #[boxed]
    pub(super) async fn read<'c>(
        &'c self,
        key: &[u8],
        out: &mut Vec<u8>,
        reserve: &'c mut dyn Reserve,
    ) -> Result<Result<(Option<Attributes>, Settled), NoRoom>> {
        let request = &self.tree.request;
        self.check_key(key)?;
        out.clear();
        loop {
            let settled = retry!(request, self.lookup(key).await)?;
            let summary = self.summary_of(key, settled.stored(), settled.now_ms)?;
            let Some((stored, summary)) = settled.stored().zip(summary) else {
                return Ok(Ok((None, settled)));
            };
            if reserve(summary.len).is_err() {
                return Ok(Err(NoRoom));
            }
            match self.load(key, stored, settled.now_ms, out).await {
                Ok(Loaded::Found(attributes)) => return Ok(Ok((Some(attributes), settled))),
                Ok(Loaded::Expired) => return Ok(Ok((None, settled))),
                Ok(Loaded::Overwritten) => request.pause(&"a large value to pass its checksum").await?,
                Err(error) => request.backoff(error).await?,
            }
        }
    }

    /// Finds the entry of `key`, resolving intents, and waits until it may be reported.
    ///
    /// An expired entry needs one more step. A writer judges a deadline under the leaf's lock, but readers take no
    /// lock, so a writer that found the key live may still be about to extend it. The reader therefore waits for the
    /// lock's holder, and reads again. If the entry is unchanged, every later writer will find it expired too.
    pub async fn lookup(&self, key: &[u8]) -> Result<Settled> {
        let (request, mut expired_entry) = (&self.tree.request, None);
        loop {
            let found = self.tree.lookup(key).await?;
            if let Some(intent) = found.stored().filter(|stored| stored.form.is_intent()) {
                intents::resolve(&self.tree, key, intent).await?;
                continue;
            }
            let expires_ms = found.stored().and_then(Value::parse).and_then(|value| value.expires_ms);
            let now_ms = expires_ms.map(|_| request.runtime().wall_ms());
            // The leaf is part of the comparison: if a split has moved the entry, another lock guards it.
            let entry = Some((found.leaf(), found.version()));
            if !self.has_expired(expires_ms, now_ms)
                || expired_entry == entry
                || Bug::ExpireBesideWriter.is_on()
            {
                request.await_reportable(found.session(), found.stamp).await?;
                return Ok(Settled { found, now_ms });
            }
            if expired_entry.is_some() {
                request.check_deadline(&"other writers of the same key")?;
            }
            self.tree.await_current_writer(&found).await?;
            expired_entry = entry;
        }
    }

    /// Replaces the contents of `out` with the value that `stored` describes, unless it had expired by `now_ms`.
    pub async fn load(
        &self,
        key: &[u8],
        stored: Stored<'_>,
        now_ms: Option<u64>,
        out: &mut Vec<u8>,
    ) -> Result<Loaded> {
        let value = parse_value(key, stored)?;
        if self.has_expired(value.expires_ms, now_ms) {
            out.clear();
            return Ok(Loaded::Expired);
        }
        self.fetch(key, value, out).await
    }

    /// Replaces the contents of `out` with the bytes of `value`, whatever its deadline.
    async fn fetch(&self, key: &[u8], value: Value<'_>, out: &mut Vec<u8>) -> Result<Loaded> {
        out.clear();
        match value.body {
            Body::Inline(bytes) => out.extend_from_slice(bytes),
            Body::Extent(pieces) if extent::read(&self.tree.request, key, pieces, out).await? => {}
            Body::Extent(_) => {
                out.clear();
                return Ok(Loaded::Overwritten);
            }
        }
        Ok(Loaded::Found(Attributes::new(value.tag, value.expires_ms)))
    }

    /// What an entry says of its value, unless that had expired by `now_ms`.
    pub fn summary_of(
        &self,
        key: &[u8],
        stored: Option<Stored<'_>>,
        now_ms: Option<u64>,
    ) -> Result<Option<Summary>> {
        let Some(stored) = stored else { return Ok(None) };
        let Value { tag, expires_ms, body } = parse_value(key, stored)?;
        let summary = Summary { len: body.bytes(), attributes: Attributes { tag, expires_ms } };
        Ok(Some(summary).filter(|_| !self.has_expired(expires_ms, now_ms)))
    }

    /// Whether a deadline had passed by `now_ms`, or by the clock if that is not given.
    #[inline]
    pub fn has_expired(&self, expires_ms: Option<u64>, now_ms: Option<u64>) -> bool {
        match now_ms {
            Some(now_ms) => expires_ms.is_some_and(|expires_ms| expires_ms <= now_ms),
            None => self.tree.request.has_passed(expires_ms),
        }
    }
}
