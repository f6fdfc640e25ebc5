//! Scanning keys and values: a cursor over a tree's entries, with the decoding, intents and deadlines dealt with.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;

use super::page::growth_only;
use super::{Attributes, Item, Loaded, NoRoom, OpenSnapshot, Reserve, Store, Summary};
use crate::btree::Cursor;
use crate::key_range::KeyRange;
use crate::metrics::Operation;
use crate::remote::retry;

/// The state of a scan between two steps. Each step is given the [`Store`] of the scan's bucket.
pub struct Scanner {
    cursor: Cursor,
    snapshot: Option<Arc<OpenSnapshot>>,
    /// How many more pairs the caller may take.
    remaining: usize,
    /// Whether the cursor's entry has yet to be returned, as after an error while its value was being fetched.
    has_unreturned_entry: bool,
    /// The last value that was not simply its entry's bytes.
    value: Vec<u8>,
}

impl Scanner {
    pub fn new(range: KeyRange, snapshot: Option<Arc<OpenSnapshot>>) -> Self {
        let cursor = Cursor::new(range, false, snapshot.as_ref().map(|snapshot| snapshot.epoch));
        Self { cursor, snapshot, remaining: usize::MAX, has_unreturned_entry: false, value: Vec::new() }
    }

    pub fn reverse(&mut self) {
        self.cursor.reverse = true;
    }

    pub fn limit(&mut self, pairs: usize) {
        (self.remaining, self.cursor.entries_wanted) = (pairs, Some(pairs));
    }

    /// Whether the next pair has been read already and needs no decoding, so that [`Self::take_plain`] can return it.
    #[inline]
    pub fn has_plain(&mut self) -> bool {
        self.has_unreturned_entry = self.remaining > 0 && (self.has_unreturned_entry || self.cursor.step());
        self.has_unreturned_entry && self.cursor.is_plain()
    }

    /// The pair that [`Self::has_plain`] has found.
    #[inline]
    pub fn take_plain(&mut self) -> (&[u8], &[u8]) {
        (self.has_unreturned_entry, self.remaining) = (false, self.remaining - 1);
        let entry = self.cursor.entry();
        (entry.key, entry.stored.bytes)
    }

    /// The next key and its value. Redis collections are passed over unless `with_collections`.
    pub async fn next(
        &mut self,
        store: Store<'_>,
        with_collections: bool,
    ) -> Result<Option<(&[u8], Item<&[u8]>)>> {
        while self.move_to_next_entry(store).await? {
            let is_plain = self.cursor.is_plain();
            let attributes = if is_plain {
                Some(Attributes::default())
            } else {
                self.load(store, &mut |_| Ok(())).await?.expect("nothing was refused")
            };
            self.has_unreturned_entry = false;
            if let Some(attributes) = attributes.filter(|found| with_collections || !found.is_collection()) {
                self.remaining -= 1;
                let entry = self.cursor.entry();
                let value = if is_plain { entry.stored.bytes } else { &self.value };
                return Ok(Some((entry.key, Item { value, attributes })));
            }
        }
        Ok(None)
    }

    /// The next key, with the length and attributes of its value.
    pub async fn next_summary(&mut self, store: Store<'_>) -> Result<Option<(&[u8], Summary)>> {
        while self.move_to_next_entry(store).await? {
            let summary = match self.cursor.is_plain() {
                true => Some(Summary {
                    len: self.cursor.entry().stored.bytes.len(),
                    attributes: Attributes::default(),
                }),
                false => self.summarize(store).await?,
            };
            self.has_unreturned_entry = false;
            if let Some(summary) = summary {
                self.remaining -= 1;
                return Ok(Some((self.cursor.entry().key, summary)));
            }
        }
        Ok(None)
    }

    /// The value of the key that [`Self::next_summary`] has just returned, unless the key has gone since.
    /// The caller has reserved `summary.len` bytes. `reserve` is asked for more if the value has grown meanwhile.
    pub async fn load_summarized(
        &mut self,
        store: Store<'_>,
        summary: Summary,
        reserve: impl Reserve,
    ) -> Result<Result<Option<Item>, NoRoom>> {
        if self.cursor.is_plain() {
            return Ok(Ok(Some(Item::plain(self.cursor.entry().stored.bytes.to_vec()))));
        }
        let loaded = self.load(store, &mut growth_only(reserve, summary.len)).await?;
        Ok(loaded.map(|attributes| {
            // A key that has gone does not count towards the limit.
            self.remaining += usize::from(attributes.is_none());
            attributes.map(|attributes| Item { value: std::mem::take(&mut self.value), attributes })
        }))
    }

    /// Puts the cursor on an entry that has not been returned. False at the end of the range, or at the limit.
    async fn move_to_next_entry(&mut self, store: Store<'_>) -> Result<bool> {
        if self.remaining == 0 {
            return Ok(false);
        }
        if !self.has_unreturned_entry && !self.cursor.step() {
            // The cursor counts entries, and some of those may have been expired keys, which the limit does not count.
            self.cursor.entries_wanted = self.cursor.entries_wanted.map(|_| self.remaining);
            store.tree.request.deadline.renew();
            if !store.tree.request.begin(Operation::Scan).end(self.cursor.advance(store.tree).await)? {
                return Ok(false);
            }
        }
        self.has_unreturned_entry = true;
        Ok(true)
    }

    /// Describes the value of an entry that is not plain. `None` if it turns out that there is none.
    #[boxed]
    async fn summarize<'c>(&'c mut self, store: Store<'c>) -> Result<Option<Summary>> {
        let entry = self.cursor.entry();
        store.tree.request.deadline.renew();
        if let Some(snapshot) = &self.snapshot {
            return snapshot.summarize(store, entry.key, entry.stored).await;
        }
        match store.summary_of(
            entry.key,
            Some(entry.stored).filter(|stored| !stored.form.is_intent()),
            None,
        )? {
            // It is an intent, or looks expired, and only a lookup can tell what the key holds.
            None => Ok(store.summarize(entry.key).await?.item),
            found => Ok(found),
        }
    }

    /// Fetches the value of an entry that is not plain. `None` if it turns out that there is none.
    #[boxed]
    async fn load<'c>(
        &'c mut self,
        store: Store<'c>,
        reserve_if_changed: &'c mut dyn Reserve,
    ) -> Result<Result<Option<Attributes>, NoRoom>> {
        let (request, entry) = (store.tree.request, self.cursor.entry());
        request.deadline.renew();
        if let Some(snapshot) = &self.snapshot {
            return retry!(request, snapshot.load(store, entry.key, entry.stored, &mut self.value).await)
                .map(Ok);
        }
        if !entry.stored.form.is_intent() {
            match retry!(request, store.load(entry.key, entry.stored, None, &mut self.value).await)? {
                Loaded::Found(attributes) => return Ok(Ok(Some(attributes))),
                // The page may be old, and the key may have been given a new value or deadline since.
                Loaded::Expired | Loaded::Overwritten => {}
            }
        }
        Ok(store
            .read(entry.key, &mut self.value, reserve_if_changed)
            .await?
            .map(|(attributes, _)| attributes))
    }
}
