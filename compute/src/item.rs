//! Values as users see them, and how they are stored and read: inline or in extents, past intents and
//! deadlines, and in `sync` mode only once they are durable.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Durability, ErrorKind, Result};
use farleaf_layout::{Body, Stored, StoredBuf, Value};

use crate::op::{Op, persist};
use crate::tree::{Change, Condition, Effect, Outcome, Seen, Staged, Verdict, Version};

/// What is known about a value, apart from its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// A type for layers above to use, up to [`Attributes::TAG_MAX`]. Plain byte strings have 0.
    pub tag: u8,
    /// When the key ceases to exist, in milliseconds since 1970.
    pub expires_ms: Option<u64>,
}

impl Attributes {
    /// The largest tag.
    pub const TAG_MAX: u8 = Value::TAG_MAX;

    /// The tag of a Redis hash.
    pub const HASH_TAG: u8 = Self::TAG_MAX - 1;
    /// The tag of a Redis sorted set.
    pub const SORTED_SET_TAG: u8 = Self::TAG_MAX;

    /// Whether the value is a Redis hash or sorted set, whose bytes mean something only to the Redis server.
    /// Reads that do not return attributes refuse such a key, and scans that do not pass over it.
    #[inline]
    pub fn is_collection(&self) -> bool {
        self.tag >= Self::HASH_TAG
    }

    pub(crate) fn expect_bytes(&self, key: &[u8]) -> Result<()> {
        if !self.is_collection() {
            return Ok(());
        }
        let kind = if self.tag == Self::HASH_TAG { "hash" } else { "sorted set" };
        Err(ErrorKind::InvalidInput.because(format_args!(
            "key \"{}\" holds a Redis {kind}, and not a string; read it with a Redis client",
            key.escape_ascii()
        )))
    }

    /// A value of this type, with this deadline.
    pub fn new(tag: u8, expires_ms: Option<u64>) -> Self {
        Self { tag, expires_ms }
    }
}

/// A value with its attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<V = Vec<u8>> {
    /// The bytes.
    pub value: V,
    /// Their type and deadline.
    pub attributes: Attributes,
}

impl<V: AsRef<[u8]>> Item<V> {
    /// A byte string that does not expire.
    pub fn plain(value: V) -> Self {
        Self { value, attributes: Attributes::default() }
    }

    /// The same item, borrowing its bytes.
    pub fn as_ref(&self) -> Item<&[u8]> {
        Item { value: self.value.as_ref(), attributes: self.attributes }
    }
}

impl Item<&[u8]> {
    pub(crate) fn to_vec(self) -> Item {
        Item { value: self.value.to_vec(), attributes: self.attributes }
    }
}

/// What a key's entry says of its value. Finding that out never reads a large value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The value's length.
    pub len: usize,
    /// Its type and deadline.
    pub attributes: Attributes,
}

impl Summary {
    pub(crate) fn of(item: &Item) -> Self {
        Self { len: item.value.len(), attributes: item.attributes }
    }
}

/// What a key held at one moment, for a later write that depends on it.
#[derive(Clone, Debug)]
pub struct Observed<T = Item> {
    /// The value, unless the key was absent or had expired.
    pub item: Option<T>,
    /// Changes with every write of the key, and sometimes without one.
    pub version: Version,
    pub(crate) stored: Option<StoredBuf>,
}

impl<T> Observed<T> {
    /// The item, and the observation without it.
    pub fn into_parts(self) -> (Option<T>, Observed<()>) {
        let rest =
            Observed { item: self.item.as_ref().map(drop), version: self.version, stored: self.stored };
        (self.item, rest)
    }
}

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

    /// The entry of `key` once it is no intent, and may be told to a caller.
    pub async fn settled(&self, key: &[u8]) -> Result<Seen> {
        loop {
            let seen = self.lookup(key).await?;
            match seen.stored().filter(|stored| stored.form.is_intent()) {
                Some(intent) => self.resolve(key, intent).await?,
                None => return self.await_safe_to_tell(&seen.image.session, seen.stamp).await.map(|()| seen),
            }
        }
    }

    #[inline]
    pub fn has_expired(&self, value: &Value<'_>) -> bool {
        value.expires_ms.is_some_and(|expires_ms| expires_ms <= self.runtime().wall_ms())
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
        if value
            .expires_ms
            .is_some_and(|expires_ms| expires_ms <= now_ms.unwrap_or_else(|| self.runtime().wall_ms()))
        {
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
            let seen = persist!(self, self.settled(key).await)?;
            let Some(stored) = seen.stored() else { return Ok((None, seen)) };
            match self.load(key, stored, None, out).await {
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
        let is_alive = expires_ms.is_none_or(|ms| ms > now_ms.unwrap_or_else(|| self.runtime().wall_ms()));
        Ok(is_alive.then(|| Summary { len: body.bytes(), attributes: Attributes { tag, expires_ms } }))
    }

    #[boxed]
    pub async fn summarize(&self, key: &[u8]) -> Result<Observed<Summary>> {
        self.check_key(key)?;
        let seen = persist!(self, self.settled(key).await)?;
        let item = self.summary(key, seen.stored(), None)?;
        Ok(Observed { item, version: seen.version(), stored: seen.stored().map(StoredBuf::from) })
    }

    /// Gives the value `old` another deadline, if the key still holds it. Its pieces stay where they are.
    #[boxed]
    pub async fn set_deadline(
        &self,
        key: &[u8],
        old: &StoredBuf,
        expires_ms: Option<u64>,
    ) -> Result<Verdict> {
        let new = Value { expires_ms, ..self.parse_value(key, old.get())? }.encode();
        persist!(
            self,
            self.write_past_intents(Change::swap(key, Some(old.get()), Some(new.get())), None).await
        )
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

    /// Stores `item` or deletes the key, if `condition` holds once any intent has been resolved.
    pub async fn store(
        &self,
        key: &[u8],
        condition: Condition<Stored<'_>>,
        item: Option<Item<&[u8]>>,
    ) -> Result<Verdict> {
        self.check_write(key, item)?;
        if let (Condition::Settled, Some(item)) = (&condition, &item)
            && item.attributes == Attributes::default()
            && self.is_inline(*item)
            && self.cluster.convoys.is_alone().await
            && let Some(outcome) = self.put_warm(key, item.value).await
        {
            let outcome = outcome?;
            return self.acknowledge(&outcome).await.map(|()| outcome.verdict);
        }
        self.store_anyhow(key, condition, item).await
    }

    #[boxed]
    async fn store_anyhow<'c>(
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
