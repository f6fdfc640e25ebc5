//! Read-only views of one moment, across all servers and buckets.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::NextEpoch;
use farleaf_common::protocol::memserver::{CloseSnapshot, OpenSnapshot, PrepareSnapshot};
use farleaf_common::{Deadline, Result};
use farleaf_layout::Stored;
use futures_util::future::try_join_all;

use super::{Bucket, Scan};
use crate::op::{Call, Op, persist};
use crate::session::Session;
use crate::tree::snapshot_lost;
use crate::value::Loaded;
use crate::{Attributes, KeyRange, Operation};

/// An epoch that some servers keep old versions for, until this is dropped.
pub(super) struct Cut {
    pub epoch: u64,
    /// Keys expire as of this moment.
    pub wall_ms: u64,
    sessions: Vec<Arc<Session>>,
    call: Call,
}

impl Drop for Cut {
    fn drop(&mut self) {
        let (op, epoch) = (self.call.op(), self.epoch);
        for session in self.sessions.drain(..) {
            let limit = op.cluster.settings.lease;
            op.spawn(async move { drop(session.caller.call(CloseSnapshot(epoch), limit).await) });
        }
    }
}

impl Cut {
    async fn make(op: Op<'_>) -> Result<Self> {
        // In this order, a server that is not in the list starts in a later epoch, which its leaves will show.
        let epoch = op.cluster.coordinator.call(NextEpoch, op.limit()).await?;
        let sessions = op.all_sessions().await?;
        let mut cut = Self { epoch, wall_ms: 0, sessions, call: op.fork() };
        // Of two that open at once, the first server picks one, so they do not spoil each other elsewhere.
        for sessions in [&cut.sessions[..1], &cut.sessions[1..]] {
            try_join_all(
                sessions
                    .iter()
                    .map(|session| session.caller.call(PrepareSnapshot(epoch), op.limit()))
                    .collect::<Vec<_>>(),
            )
            .await?;
        }
        cut.wall_ms = op.runtime().wall_ms();
        let open = |session| async move {
            let session: &Arc<Session> = session;
            session.caller.call(OpenSnapshot(epoch), op.limit()).await?;
            session.usage.lock().newest_snapshot = epoch;
            // No crash can now take a leaf back to before the cut.
            op.flush(session).await
        };
        try_join_all(cut.sessions.iter().map(open).collect::<Vec<_>>()).await?;
        Ok(cut)
    }

    #[boxed]
    pub async fn load<'c>(
        &'c self,
        op: Op<'c>,
        key: &[u8],
        stored: Stored<'c>,
        out: &mut Vec<u8>,
    ) -> Result<Option<Attributes>> {
        let Some(stored) = op.meaning_as_of(key, stored, self.epoch).await? else { return Ok(None) };
        match op.load(key, stored, Some(self.wall_ms), out).await? {
            Loaded::Found(attributes) => Ok(Some(attributes)),
            Loaded::Expired => Ok(None),
            Loaded::Overwritten => Err(snapshot_lost()),
        }
    }

    async fn get(&self, op: Op<'_>, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (seen, mut value) = (op.lookup_as_of(key, self.epoch).await?, Vec::new());
        let Some(stored) = seen.stored() else { return Ok(None) };
        let attributes = self.load(op, key, stored, &mut value).await?;
        attributes.map(|attributes| attributes.expect_bytes(key).map(|()| value)).transpose()
    }
}

/// Every bucket as it was at one moment. It never conflicts with writers, and does not hold them up.
///
/// Servers keep old versions until the snapshot, its clones and its scans are dropped. If those outgrow a
/// server's budget, or a server restarts, reads that need them fail with `SnapshotLost`.
#[derive(Clone)]
pub struct Snapshot {
    cut: Arc<Cut>,
    owner: Bucket,
}

impl Snapshot {
    #[boxed]
    pub(super) async fn open(owner: &Bucket, deadline: &Deadline) -> Result<Self> {
        let op = owner.op(deadline);
        Ok(Self { cut: Arc::new(persist!(op, Cut::make(op).await)?), owner: owner.clone() })
    }

    /// The value that `key` had.
    pub async fn get(&self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let (key, deadline) = (key.as_ref(), self.owner.deadline());
        let op = self.owner.op(&deadline).on(bucket.tree);
        op.check_key(key)?;
        op.begin(Operation::Get).end(persist!(op, self.cut.get(op, key).await))
    }

    /// The pairs that a range of keys had, in order.
    pub fn range(&self, bucket: &Bucket, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.owner.sibling(bucket.tree), range.into(), Some(self.cut.clone()))
    }
}
