//! How values are stored and read: inline or in extents, past intents and deadlines, and in `sync` mode only
//! once they are durable.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Durability, ErrorKind, Result};
use farleaf_layout::{Body, Stored, StoredBuf, Value};

use crate::op::{Op, persist};
use crate::tree::{Change, Condition, Effect, Outcome, Seen, Staged, Verdict};
use crate::{Attributes, Item, Observed, Summary};

/// What came of reading the value that an entry stores.
pub enum Loaded {
    Found(Attributes),
    Expired,
    /// Its extent has been freed since the entry was read.
    Overwritten,
}

/// An item in the form in which it is stored.
pub enum Encoded<'a> {
    Plain(&'a [u8]),
    Built(StoredBuf, Option<Staged>),
}

impl Encoded<'_> {
    #[inline]
    pub fn stored(&self) -> Stored<'_> {
        match self {
            Self::Plain(bytes) => Stored::plain(bytes),
            Self::Built(stored, _) => stored.get(),
        }
    }

    #[inline]
    pub fn staged(&self) -> Option<&Staged> {
        if let Self::Built(_, staged) = self { staged.as_ref() } else { None }
    }
}

impl Op<'_> {
    #[inline]
    pub fn check_key(&self, key: &[u8]) -> Result<()> {
        match self.geometry().key_bytes_max {
            most if key.len() <= most => Ok(()),
            most => Err(ErrorKind::InvalidInput.because(format_args!(
                "the key has {} bytes, and the limit is {most}; shorten it, or use a hash of it",
                key.len()
            ))),
        }
    }

    #[inline]
    pub fn check_write(&self, key: &[u8], item: Option<Item<&[u8]>>) -> Result<()> {
        self.check_key(key)?;
        let most = self.geometry().value_bytes_max;
        match item {
            Some(Item { value, .. }) if value.len() > most => {
                Err(ErrorKind::InvalidInput.because(format_args!(
                    "the value has {} bytes, and the limit is {most}; split it, or store it as an object",
                    value.len()
                )))
            }
            Some(Item { attributes: Attributes { tag, .. }, .. }) if tag > Attributes::TAG_MAX => {
                Err(ErrorKind::InvalidInput
                    .because(format_args!("the tag is {tag}, and the limit is {}", Attributes::TAG_MAX)))
            }
            _ => Ok(()),
        }
    }

    /// The entry of `key` once it is no intent, and may be told to a caller. If it has a deadline, this also
    /// returns the time by which to judge that. A later reading of the clock must not be used to say "expired".
    ///
    /// A writer judges a deadline under the leaf's lock, but readers take no lock. So a writer that found the key
    /// live may still be about to extend it when a reader finds it expired. The reader therefore waits for the
    /// lock's holder, and reads again. If the entry is unchanged, every later writer finds it expired too.
    pub async fn settled(&self, key: &[u8]) -> Result<(Seen, Option<u64>)> {
        let mut found_expired = None;
        loop {
            let seen = self.lookup(key).await?;
            if let Some(intent) = seen.stored().filter(|stored| stored.form.is_intent()) {
                self.resolve(key, intent).await?;
                continue;
            }
            let expires_ms = seen.stored().and_then(Value::parse).and_then(|value| value.expires_ms);
            let now_ms = expires_ms.map(|_| self.runtime().wall_ms());
            // The leaf counts too: if a split has moved the entry, another lock guards it.
            let (session, entry) = (&seen.image.session, Some((seen.image.node, seen.version())));
            if !self.is_past(expires_ms, now_ms) || found_expired == entry || Bug::ExpireBesideWriter.is_on()
            {
                return self.await_safe_to_tell(session, seen.stamp).await.map(|()| (seen, now_ms));
            }
            if found_expired.is_some() {
                self.expect_time(&"other writers of the same key")?;
            }
            self.outwait_lock_holder(session, seen.image.node).await?;
            found_expired = entry;
        }
    }

    pub fn parse_value<'s>(&self, key: &[u8], stored: Stored<'s>) -> Result<Value<'s>> {
        Value::parse(stored).ok_or_else(|| {
            ErrorKind::Corrupt.because(format_args!(
                "the entry of key \"{}\" is not a value; run `farleaf check`",
                key.escape_ascii()
            ))
        })
    }

    /// Replaces the contents of `out` with a value, unless it expired by `now_ms`, or by now if that is not given.
    pub async fn load(
        &self,
        key: &[u8],
        stored: Stored<'_>,
        now_ms: Option<u64>,
        out: &mut Vec<u8>,
    ) -> Result<Loaded> {
        let value = self.parse_value(key, stored)?;
        out.clear();
        if self.is_past(value.expires_ms, now_ms) {
            return Ok(Loaded::Expired);
        }
        match value.body {
            Body::Inline(bytes) => out.extend_from_slice(bytes),
            Body::Extent(pieces) if self.read_extent(key, pieces, out).await? => {}
            Body::Extent(_) => {
                out.clear();
                return Ok(Loaded::Overwritten);
            }
        }
        Ok(Loaded::Found(Attributes::new(value.tag, value.expires_ms)))
    }

    /// Replaces the contents of `out` with the value of `key`.
    #[boxed]
    pub async fn get(&self, key: &[u8], out: &mut Vec<u8>) -> Result<(Option<Attributes>, Seen)> {
        self.check_key(key)?;
        out.clear();
        loop {
            let (seen, now_ms) = persist!(self, self.settled(key).await)?;
            let Some(stored) = seen.stored() else { return Ok((None, seen)) };
            match self.load(key, stored, now_ms, out).await {
                Ok(Loaded::Found(attributes)) => return Ok((Some(attributes), seen)),
                Ok(Loaded::Expired) => return Ok((None, seen)),
                Ok(Loaded::Overwritten) => self.pause(&"a large value to pass its checksum").await?,
                Err(error) => self.endure(error).await?,
            }
        }
    }

    #[boxed]
    pub async fn observe(&self, key: &[u8]) -> Result<Observed> {
        let mut value = Vec::new();
        let (attributes, seen) = self.get(key, &mut value).await?;
        let item = attributes.map(|attributes| Item { value, attributes });
        Ok(Observed { item, version: seen.version(), stored: seen.stored().map(StoredBuf::from) })
    }

    /// `None` if the value expired by `now_ms`, or by now if that is not given.
    pub fn summary(
        &self,
        key: &[u8],
        stored: Option<Stored<'_>>,
        now_ms: Option<u64>,
    ) -> Result<Option<Summary>> {
        let Some(stored) = stored else { return Ok(None) };
        let Value { tag, expires_ms, body } = self.parse_value(key, stored)?;
        let is_alive = !self.is_past(expires_ms, now_ms);
        Ok(is_alive.then(|| Summary { len: body.bytes(), attributes: Attributes { tag, expires_ms } }))
    }

    #[boxed]
    pub async fn summarize(&self, key: &[u8]) -> Result<Observed<Summary>> {
        self.check_key(key)?;
        let (seen, now_ms) = persist!(self, self.settled(key).await)?;
        let item = self.summary(key, seen.stored(), now_ms)?;
        Ok(Observed { item, version: seen.version(), stored: seen.stored().map(StoredBuf::from) })
    }

    /// Gives the value `old` another deadline, if the key still holds it and it has not expired by the time its
    /// leaf is locked. Its pieces stay where they are.
    #[boxed]
    pub async fn set_deadline(
        &self,
        key: &[u8],
        old: &StoredBuf,
        expires_ms: Option<u64>,
    ) -> Result<Verdict> {
        let new = Value { expires_ms, ..self.parse_value(key, old.get())? }.encode();
        let condition = match Bug::ExtendExpiredKey.is_on() {
            true => Condition::Exactly(Some(old.get())),
            false => Condition::Live(old.get()),
        };
        let change = Change { key, condition, effect: Effect::Store(Some(new.get())) };
        persist!(self, self.write_past_intents(change, None).await)
    }

    #[inline]
    pub fn is_inline(&self, item: Item<&[u8]>) -> bool {
        item.value.len() <= self.geometry().inline_bytes_max
    }

    /// Stages the value if it is large. That takes as long as it takes, outside this call's deadline.
    pub async fn encode<'v>(&self, key: &[u8], item: Item<&'v [u8]>) -> Result<Encoded<'v>> {
        let Attributes { tag, expires_ms } = item.attributes;
        if self.is_inline(item) {
            return Ok(match item.attributes == Attributes::default() {
                true => Encoded::Plain(item.value),
                false => {
                    Encoded::Built(Value { tag, expires_ms, body: Body::Inline(item.value) }.encode(), None)
                }
            });
        }
        let call = self.fork();
        let staged = call.op().stage(key, item.value).await?;
        Ok(Encoded::Built(
            Value { tag, expires_ms, body: Body::Extent(staged.pieces()) }.encode(),
            Some(staged),
        ))
    }

    /// [`Self::store`], with no short cut.
    #[boxed]
    pub async fn store_anyhow<'c>(
        &'c self,
        key: &[u8],
        condition: Condition<Stored<'c>>,
        item: Option<Item<&'c [u8]>>,
    ) -> Result<Verdict> {
        persist!(self, self.try_store(key, condition, item).await)
    }

    async fn try_store(
        &self,
        key: &[u8],
        condition: Condition<Stored<'_>>,
        item: Option<Item<&[u8]>>,
    ) -> Result<Verdict> {
        let encoded = match item {
            Some(item) => Some(self.encode(key, item).await?),
            None => None,
        };
        let change = Change { key, condition, effect: Effect::Store(encoded.as_ref().map(Encoded::stored)) };
        self.write_past_intents(change, encoded.as_ref().and_then(Encoded::staged)).await
    }

    async fn write_past_intents(&self, change: Change<'_>, staged: Option<&Staged>) -> Result<Verdict> {
        loop {
            let outcome = self.write(change, staged).await?;
            match &outcome.verdict {
                Verdict::Refused(Some(found)) if found.get().form.is_intent() => {
                    self.resolve(change.key, found.get()).await?
                }
                Verdict::Applied { .. } => return self.acknowledge(&outcome).await.map(|()| outcome.verdict),
                _ => {
                    return self
                        .await_safe_to_tell(&outcome.session, outcome.stamp)
                        .await
                        .map(|()| outcome.verdict);
                }
            }
        }
    }

    /// In `sync` mode, waits for a write that has been applied. If that fails, a crash may yet undo it.
    pub async fn acknowledge(&self, outcome: &Outcome) -> Result<()> {
        if self.cluster.settings.durability != Durability::Sync || Bug::AckBeforeSync.is_on() {
            return Ok(());
        }
        if let Some(deferred) = self.deferred {
            deferred.note(&outcome.session, outcome.stamp);
            return Ok(());
        }
        let durable = self.await_durable(&outcome.session, outcome.stamp).await;
        durable.map_err(|error| {
            ErrorKind::OutcomeUnknown.because(format_args!("the write is not known to be on disk: {error}"))
        })
    }
}
