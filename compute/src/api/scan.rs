//! Lazy scans.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_layout::{Form, Stored};

use super::Bucket;
use super::snapshot::Cut;
use crate::op::persist;
use crate::tree::Cursor;
use crate::value::Loaded;
use crate::{Attributes, Item, KeyRange, Operation, Summary};

/// The pairs in a range of keys.
///
/// Keys come in order and once, and every key that exists throughout the scan appears. Only a snapshot's
/// scan is of one moment. After an error, the next call goes on from the same place.
pub struct Scan {
    bucket: Bucket,
    cursor: Cursor,
    cut: Option<Arc<Cut>>,
    remaining: usize,
    /// The cursor's entry has not been handed out yet.
    is_pending: bool,
    value: Vec<u8>,
}

impl Scan {
    pub(super) fn new(bucket: Bucket, range: KeyRange, cut: Option<Arc<Cut>>) -> Self {
        let cursor = Cursor::new(range, false, cut.as_ref().map(|cut| cut.epoch));
        Self { bucket, cursor, cut, remaining: usize::MAX, is_pending: false, value: Vec::new() }
    }

    /// Goes from the last key to the first. Call it before the first pair is read.
    #[must_use]
    pub fn reverse(mut self) -> Self {
        self.cursor.reverse = true;
        self
    }

    /// Stops after `pairs`, and fetches no more leaves than that needs.
    #[must_use]
    pub fn limit(mut self, pairs: usize) -> Self {
        (self.remaining, self.cursor.wanted) = (pairs, Some(pairs));
        self
    }

    /// The next key and value, borrowed from the scan. It passes over Redis hashes and sorted sets.
    pub async fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        Ok(self.next_of(false).await?.map(|(key, item)| (key, item.value)))
    }

    /// The next key, and its value with its attributes.
    pub async fn next_item(&mut self) -> Result<Option<(&[u8], Item<&[u8]>)>> {
        self.next_of(true).await
    }

    /// Whether the next pair is a plain one of the page in hand, so that [`Self::take_plain`] can have it.
    #[doc(hidden)]
    #[inline]
    pub fn has_plain(&mut self) -> bool {
        self.is_pending = self.remaining > 0 && (self.is_pending || self.cursor.step());
        self.is_pending && self.cursor.is_plain()
    }

    /// The pair that [`Self::has_plain`] has found. It saves a blocking caller a future for each.
    #[doc(hidden)]
    #[inline]
    pub fn take_plain(&mut self) -> (&[u8], &[u8]) {
        (self.is_pending, self.remaining) = (false, self.remaining - 1);
        let entry = self.cursor.entry();
        (entry.key, entry.stored.bytes)
    }

    async fn next_of(&mut self, with_collections: bool) -> Result<Option<(&[u8], Item<&[u8]>)>> {
        while self.remaining > 0 {
            self.is_pending = self.is_pending || self.cursor.step() || self.turn_page().await?;
            if !self.is_pending {
                break;
            }
            let is_plain = self.cursor.is_plain();
            let attributes = if is_plain { Some(Attributes::default()) } else { self.load().await? };
            self.is_pending = false;
            if let Some(attributes) = attributes.filter(|found| with_collections || !found.is_collection()) {
                self.remaining -= 1;
                let entry = self.cursor.entry();
                return Ok(Some((
                    entry.key,
                    Item { value: if is_plain { entry.stored.bytes } else { &self.value }, attributes },
                )));
            }
        }
        Ok(None)
    }

    /// The next key, with the length and attributes of its value.
    pub(super) async fn next_summary(&mut self) -> Result<Option<(&[u8], Summary)>> {
        while self.remaining > 0 {
            self.is_pending = self.is_pending || self.cursor.step() || self.turn_page().await?;
            if !self.is_pending {
                break;
            }
            let summary = match self.cursor.entry().stored {
                Stored { form: Form::PLAIN, bytes } => {
                    Some(Summary { len: bytes.len(), attributes: Attributes::default() })
                }
                _ => self.summarize().await?,
            };
            self.is_pending = false;
            if let Some(summary) = summary {
                self.remaining -= 1;
                return Ok(Some((self.cursor.entry().key, summary)));
            }
        }
        Ok(None)
    }

    /// The value of the key that [`Self::next_summary`] has just given, unless the key has gone since.
    pub(super) async fn load_summarized(&mut self) -> Result<Option<Item>> {
        if self.cursor.is_plain() {
            return Ok(Some(Item::plain(self.cursor.entry().stored.bytes.to_vec())));
        }
        let attributes = self.load().await?;
        // A key that has gone does not count towards the limit.
        self.remaining += usize::from(attributes.is_none());
        Ok(attributes.map(|attributes| Item { value: std::mem::take(&mut self.value), attributes }))
    }

    /// All the remaining pairs.
    pub async fn collect(mut self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut pairs = Vec::new();
        while let Some((key, value)) = self.next().await? {
            pairs.push((key.to_vec(), value.to_vec()));
        }
        Ok(pairs)
    }

    async fn turn_page(&mut self) -> Result<bool> {
        // Expired keys may have used up the cursor's count.
        self.cursor.wanted = self.cursor.wanted.map(|_| self.remaining);
        let deadline = self.bucket.deadline();
        let op = self.bucket.op(&deadline);
        op.begin(Operation::Scan).end(self.cursor.advance(op).await)
    }

    #[boxed]
    async fn summarize(&mut self) -> Result<Option<Summary>> {
        let (deadline, entry) = (self.bucket.deadline(), self.cursor.entry());
        let op = self.bucket.op(&deadline);
        if let Some(cut) = &self.cut {
            let stored = persist!(op, op.meaning_as_of(entry.key, entry.stored, cut.epoch).await)?;
            return op.summary(entry.key, stored, Some(cut.wall_ms));
        }
        match op.summary(entry.key, Some(entry.stored).filter(|stored| !stored.form.is_intent()), None)? {
            None => Ok(op.summarize(entry.key).await?.item),
            found => Ok(found),
        }
    }

    /// Reads a value that is not just its entry's bytes. `None` if it turns out that there is none.
    #[boxed]
    async fn load(&mut self) -> Result<Option<Attributes>> {
        let (deadline, entry) = (self.bucket.deadline(), self.cursor.entry());
        let op = self.bucket.op(&deadline);
        if let Some(cut) = &self.cut {
            return persist!(op, cut.load(op, entry.key, entry.stored, &mut self.value).await);
        }
        if !entry.stored.form.is_intent() {
            match persist!(op, op.load(entry.key, entry.stored, None, &mut self.value).await)? {
                Loaded::Found(attributes) => return Ok(Some(attributes)),
                // The page may be old, and the key may have been given more time since.
                Loaded::Expired | Loaded::Overwritten => {}
            }
        }
        Ok(op.get(entry.key, &mut self.value).await?.0)
    }
}
