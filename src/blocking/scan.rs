//! Lazy scans.

use crate::nonblocking::{self, block_on};
use crate::{Item, Result};

/// The pairs in a range of keys.
///
/// Keys come in order and once, and every key that exists throughout the scan appears. Only a
/// [`Snapshot`](crate::Snapshot)'s scan is of one moment.
///
/// As an iterator it ends after its first error, so that no loop can go on for ever. [`Self::next_ref`] tries
/// again from the same place.
#[must_use = "a scan reads nothing until its pairs are asked for"]
#[derive(Debug)]
pub struct Scan {
    inner: nonblocking::Scan,
    has_failed: bool,
}

impl Scan {
    pub(super) fn new(inner: nonblocking::Scan) -> Self {
        Self { inner, has_failed: false }
    }

    /// Goes from the last key to the first. Call it before the first pair is read.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("a", "1"), ("b", "2")])?;
    /// assert_eq!(client.range(..).reverse().next().transpose()?, Some((b"b".to_vec(), b"2".to_vec())));
    /// # Ok(()) });
    /// ```
    pub fn reverse(self) -> Self {
        Self { inner: self.inner.reverse(), ..self }
    }

    /// Stops after `pairs`. Unlike [`Iterator::take`], it also fetches no more leaves than that needs.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("a", "1"), ("b", "2"), ("c", "3")])?;
    /// assert_eq!(client.range(..).limit(2).count(), 2);
    /// # Ok(()) });
    /// ```
    pub fn limit(self, pairs: usize) -> Self {
        Self { inner: self.inner.limit(pairs), ..self }
    }

    /// The next key and value, borrowed from the scan instead of copied.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("a", "one"), ("b", "three")])?;
    /// let (mut scan, mut bytes) = (client.range(..), 0);
    /// while let Some((key, value)) = scan.next_ref()? {
    ///     bytes += key.len() + value.len();
    /// }
    /// assert_eq!(bytes, 10);
    /// # Ok(()) });
    /// ```
    #[inline]
    pub fn next_ref(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if self.inner.has_plain() { Ok(Some(self.inner.take_plain())) } else { block_on(self.inner.next()) }
    }

    /// Like [`Self::next_ref`], with the value's attributes.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("a", "1")?;
    /// assert_eq!(client.range(..).next_item()?, Some((&b"a"[..], farleaf::Item::plain(&b"1"[..]))));
    /// # Ok(()) });
    /// ```
    #[expect(clippy::type_complexity, reason = "a name would hide the pair")]
    pub fn next_item(&mut self) -> Result<Option<(&[u8], Item<&[u8]>)>> {
        block_on(self.inner.next_item())
    }
}

impl Iterator for Scan {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_failed {
            return None;
        }
        let next = self.next_ref().map(|pair| pair.map(|(key, value)| (key.to_vec(), value.to_vec())));
        self.has_failed = next.is_err();
        next.transpose()
    }
}
