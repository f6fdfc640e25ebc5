//! Writing one key: encode the value, apply the change to the tree, and wait for the disk.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Result};
use farleaf_layout::{Body, Stored, StoredBuf, Value};

use super::{Attributes, Item, Store, parse_value};
use crate::btree::{Change, Condition, Effect, Verdict, Write};
use crate::extent::StagedExtent;
use crate::intents;
use crate::remote::retry;

/// An item in the form in which a leaf stores it.
pub enum Encoded<'a> {
    /// A small value with no tag and no deadline, which is stored as it is.
    Plain(&'a [u8]),
    /// Any other value, with its extent if it is large.
    Built(StoredBuf, Option<StagedExtent>),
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
    pub fn staged(&self) -> Option<&StagedExtent> {
        if let Self::Built(_, staged) = self { staged.as_ref() } else { None }
    }
}

impl Store<'_> {
    /// Stores `item`, or deletes the key if there is none, provided that `condition` holds. In `sync` mode the
    /// verdict is durable when this returns.
    pub async fn write(
        &self,
        key: &[u8],
        condition: &Condition<Stored<'_>>,
        item: Option<&Item<&[u8]>>,
    ) -> Result<Verdict> {
        self.check_write(key, item.copied())?;
        if let Some(item) = item.filter(|item| !self.is_plain(item)) {
            return self.encode_and_write(key, condition, item).await;
        }
        let effect = Effect::Store(item.map(|item| Stored::plain(item.value)));
        let write = Write::Key(Change { key, condition: *condition, effect });
        retry!(self.tree.request, self.apply(key, &write).await)
    }

    /// Each attempt encodes the value anew, since a staged extent is lost with the session that leased it.
    #[boxed]
    async fn encode_and_write(
        &self,
        key: &[u8],
        condition: &Condition<Stored<'_>>,
        item: &Item<&[u8]>,
    ) -> Result<Verdict> {
        let attempt = || async {
            let encoded = self.encode(key, *item).await?;
            let change = Change { key, condition: *condition, effect: Effect::Store(Some(encoded.stored())) };
            self.apply(key, &Write::new(change, encoded.staged())).await
        };
        retry!(self.tree.request, attempt().await)
    }

    /// Gives the value `old` another deadline, if the key still holds it and it has not expired by the time that its
    /// leaf is locked. A large value is not written again.
    #[boxed]
    pub async fn set_deadline(
        &self,
        key: &[u8],
        old: &StoredBuf,
        expires_ms: Option<u64>,
    ) -> Result<Verdict> {
        let new = Value { expires_ms, ..parse_value(key, old.get())? }.encode();
        let condition = match Bug::ExtendExpiredKey.is_on() {
            true => Condition::Exactly(Some(old.get())),
            false => Condition::Unexpired(old.get()),
        };
        let write = Write::Key(Change { key, condition, effect: Effect::Store(Some(new.get())) });
        retry!(self.tree.request, self.apply(key, &write).await)
    }

    /// Applies a write to `key`, resolving any intent that is in its way, and waits until the verdict may be reported.
    async fn apply(&self, key: &[u8], write: &Write<'_>) -> Result<Verdict> {
        let request = &self.tree.request;
        loop {
            let outcome = self.tree.apply(write).await?;
            match &outcome.verdict {
                Verdict::Applied { .. } => request.acknowledge(&outcome.session, outcome.stamp).await?,
                Verdict::Refused(Some(found)) if found.get().form.is_intent() => {
                    intents::resolve(&self.tree, key, found.get()).await?;
                    continue;
                }
                // A refusal tells the caller what the key holds, so it is a read.
                _ => request.await_reportable(&outcome.session, outcome.stamp).await?,
            }
            return Ok(outcome.verdict);
        }
    }

    /// Encodes an item, and stages its value if that is large. Copying the value has a timeout of its own, so that it
    /// does not use up this request's.
    pub async fn encode<'v>(&self, key: &[u8], item: Item<&'v [u8]>) -> Result<Encoded<'v>> {
        let Attributes { tag, expires_ms } = item.attributes;
        if self.is_plain(&item) {
            return Ok(Encoded::Plain(item.value));
        }
        if self.fits_in_leaf(item.value) {
            return Ok(Encoded::Built(
                Value { tag, expires_ms, body: Body::Inline(item.value) }.encode(),
                None,
            ));
        }
        let owned = self.tree.fork();
        let tree = owned.tree();
        let leaf_server = tree.likely_server(key).await?;
        let staged = StagedExtent::write(&tree.request, tree.id(), &leaf_server, key, item.value).await?;
        let stored = Value { tag, expires_ms, body: Body::Extent(staged.pieces()) }.encode();
        Ok(Encoded::Built(stored, Some(staged)))
    }

    #[inline]
    fn is_plain(&self, item: &Item<&[u8]>) -> bool {
        item.attributes == Attributes::default() && self.fits_in_leaf(item.value)
    }
}
