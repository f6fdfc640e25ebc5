//! Read-only views of one moment, across all servers and buckets.

use std::sync::Arc;

use farleaf_common::Result;

use super::{Bucket, Scan};
use crate::key_range::KeyRange;
use crate::kv::OpenSnapshot;
use crate::metrics::Operation;

/// Every bucket as it was at one moment. It never conflicts with writers, and does not hold them up.
///
/// Servers keep old versions until the snapshot, its clones and its scans are dropped. If those outgrow a
/// server's budget, or a server restarts, reads that need them fail with `SnapshotLost`.
#[derive(Clone)]
pub struct Snapshot {
    open: Arc<OpenSnapshot>,
    /// The handle that opened it, whose client and meter its reads use.
    owner: Bucket,
}

impl Snapshot {
    pub(super) async fn open(owner: &Bucket) -> Result<Self> {
        let open = OpenSnapshot::open(&owner.request(&owner.deadline())).await?;
        Ok(Self { open: Arc::new(open), owner: owner.clone() })
    }

    /// The value that `key` had.
    pub async fn get(&self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let (key, deadline) = (key.as_ref(), self.owner.deadline());
        let store = self.owner.store_of(bucket.tree, &deadline);
        store.check_key(key)?;
        store.tree.request.begin(Operation::Get).end(self.open.get(store, key).await)
    }

    /// The pairs that a range of keys had, in order.
    pub fn range(&self, bucket: &Bucket, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.owner.with_tree(bucket.tree), range.into(), Some(self.open.clone()))
    }
}
