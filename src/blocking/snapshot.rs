//! Read-only views of one moment.

use super::{Bucket, Scan};
use crate::nonblocking::{self, block_on};
use crate::{KeyRange, Result};

/// Every bucket as it was at one moment. It never conflicts with writers, and does not hold them up.
///
/// Servers keep old versions until the snapshot, its clones and its scans are dropped. If those outgrow a
/// server's budget, or a server restarts, reads that need them fail with
/// [`SnapshotLost`](crate::ErrorKind::SnapshotLost).
#[derive(Clone, Debug)]
pub struct Snapshot(pub(super) nonblocking::Snapshot);

impl Snapshot {
    /// The value that `key` had.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// let snapshot = client.snapshot()?;
    /// client.put("pear", "brown")?;
    /// assert_eq!(snapshot.get(&client, "pear")?, Some(b"green".to_vec()));
    /// # Ok(()) });
    /// ```
    pub fn get(&self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        block_on(self.0.get(&bucket.0, key.as_ref()))
    }

    /// The pairs that a range of keys had, in order.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("user/1", "alice")?;
    /// let snapshot = client.snapshot()?;
    /// client.put("user/2", "bob")?;
    /// assert_eq!(snapshot.range(&client, farleaf::KeyRange::prefix("user/")).count(), 1);
    /// # Ok(()) });
    /// ```
    pub fn range(&self, bucket: &Bucket, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.0.range(&bucket.0, range))
    }
}
