//! Lazy scans.

use std::sync::Arc;

use farleaf_common::Result;

use super::Bucket;
use crate::key_range::KeyRange;
use crate::kv::{Item, OpenSnapshot, Scanner};

/// The pairs in a range of keys.
///
/// Keys come in order and once, and every key that exists throughout the scan appears. Only a snapshot's
/// scan is of one moment. After an error, the next call goes on from the same place.
pub struct Scan {
    pub(super) bucket: Bucket,
    pub(super) scanner: Scanner,
}

impl Scan {
    pub(super) fn new(bucket: Bucket, range: KeyRange, snapshot: Option<Arc<OpenSnapshot>>) -> Self {
        Self { bucket, scanner: Scanner::new(range, snapshot) }
    }

    /// Goes from the last key to the first. Call it before the first pair is read.
    #[must_use]
    pub fn reverse(mut self) -> Self {
        self.scanner.reverse();
        self
    }

    /// Stops after `pairs`, and fetches no more leaves than that needs.
    #[must_use]
    pub fn limit(mut self, pairs: usize) -> Self {
        self.scanner.limit(pairs);
        self
    }

    /// The next key and value, borrowed from the scan. It passes over Redis hashes and sorted sets.
    pub async fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if self.has_plain() {
            return Ok(Some(self.take_plain()));
        }
        let deadline = self.bucket.deadline();
        let next = self.scanner.next(self.bucket.store(&deadline), false).await?;
        Ok(next.map(|(key, item)| (key, item.value)))
    }

    /// The next key, and its value with its attributes.
    pub async fn next_item(&mut self) -> Result<Option<(&[u8], Item<&[u8]>)>> {
        let deadline = self.bucket.deadline();
        self.scanner.next(self.bucket.store(&deadline), true).await
    }

    /// Whether [`Self::take_plain`] can return the next pair, with no I/O. The blocking `Scan` uses the two to avoid
    /// running a future for each pair.
    #[doc(hidden)]
    #[inline]
    pub fn has_plain(&mut self) -> bool {
        self.scanner.has_plain()
    }

    /// The pair that [`Self::has_plain`] has found.
    #[doc(hidden)]
    #[inline]
    pub fn take_plain(&mut self) -> (&[u8], &[u8]) {
        self.scanner.take_plain()
    }

    /// All the remaining pairs.
    pub async fn collect(mut self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut pairs = Vec::new();
        while let Some((key, value)) = self.next().await? {
            pairs.push((key.to_vec(), value.to_vec()));
        }
        Ok(pairs)
    }
}
