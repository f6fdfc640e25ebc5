//! Snapshots: reading all servers and buckets as of one moment.
//!
//! The moment is a new *epoch*, which takes two phases to open. First every server holds writers back, and waits for
//! the locks that are held. Only then does each raise its epoch and let writers go on. So every write is wholly
//! before the snapshot or wholly after it, on all servers alike. Writers then keep old versions of the leaves that
//! they change; the tree's `versions` module has that half.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_common::protocol::coordinator::NextEpoch;
use farleaf_common::protocol::memserver::{self, CloseSnapshot, PrepareSnapshot};
use farleaf_layout::Stored;
use futures_util::future::try_join_all;

use super::{Attributes, Loaded, Store, Summary};
use crate::btree::snapshot_lost;
use crate::intents;
use crate::remote::{OwnedRequest, Request, Session, retry};

/// An epoch for which the servers keep old versions, until this is dropped.
pub struct OpenSnapshot {
    pub(super) epoch: u64,
    /// The time as of which keys count as expired.
    wall_ms: u64,
    sessions: Vec<Arc<Session>>,
    /// For closing it.
    owner: OwnedRequest,
}

impl Drop for OpenSnapshot {
    fn drop(&mut self) {
        let (request, epoch) = (self.owner.request(), self.epoch);
        for session in self.sessions.drain(..) {
            let limit = request.settings().lease;
            request.spawn(async move { drop(session.caller.call(CloseSnapshot(epoch), limit).await) });
        }
    }
}

impl OpenSnapshot {
    #[boxed]
    pub async fn open(request: &Request<'_>) -> Result<Self> {
        retry!(request, Self::try_open(request).await)
    }

    async fn try_open(request: &Request<'_>) -> Result<Self> {
        // The epoch is drawn before the servers are listed. A server that joins too late for the list therefore
        // starts in a later epoch, and its leaves show that they are newer than the snapshot.
        let epoch = request.cluster.coordinator.call(NextEpoch, request.wait_limit()).await?;
        let sessions = request.all_sessions().await?;
        let mut snapshot = Self { epoch, wall_ms: 0, sessions, owner: request.fork() };
        // A server prepares one snapshot at a time. Asking the first server first lets it choose between two that
        // open at once, so that they do not each get some of the servers and both fail.
        for sessions in [&snapshot.sessions[..1], &snapshot.sessions[1..]] {
            let calls = sessions
                .iter()
                .map(|session| session.caller.call(PrepareSnapshot(epoch), request.wait_limit()));
            try_join_all(calls.collect::<Vec<_>>()).await?;
        }
        snapshot.wall_ms = request.runtime().wall_ms();
        let open = |session| async move {
            let session: &Arc<Session> = session;
            session.caller.call(memserver::OpenSnapshot(epoch), request.wait_limit()).await?;
            session.usage.lock().newest_snapshot = epoch;
            // After this flush, no crash can undo anything that the snapshot sees.
            request.flush(session).await
        };
        try_join_all(snapshot.sessions.iter().map(open).collect::<Vec<_>>()).await?;
        Ok(snapshot)
    }

    /// The value that `key` had. It fails for a Redis collection.
    pub async fn get(&self, store: Store<'_>, key: &[u8]) -> Result<Option<Vec<u8>>> {
        retry!(store.tree.request, self.try_get(store, key).await)
    }

    async fn try_get(&self, store: Store<'_>, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (found, mut value) = (store.tree.lookup_as_of(key, self.epoch).await?, Vec::new());
        let Some(stored) = found.stored() else { return Ok(None) };
        let attributes = self.load(store, key, stored, &mut value).await?;
        attributes.map(|attributes| attributes.ensure_string(key).map(|()| value)).transpose()
    }

    /// Replaces the contents of `out` with the value of an entry that was read in this snapshot.
    #[boxed]
    pub(super) async fn load<'c>(
        &'c self,
        store: Store<'c>,
        key: &[u8],
        stored: Stored<'c>,
        out: &mut Vec<u8>,
    ) -> Result<Option<Attributes>> {
        let Some(stored) = intents::value_as_of(&store.tree, key, stored, self.epoch).await? else {
            return Ok(None);
        };
        match store.load(key, stored, Some(self.wall_ms), out).await? {
            Loaded::Found(attributes) => Ok(Some(attributes)),
            Loaded::Expired => Ok(None),
            Loaded::Overwritten => Err(snapshot_lost()),
        }
    }

    /// The length and attributes of the value of an entry that was read in this snapshot.
    pub(super) async fn summarize(
        &self,
        store: Store<'_>,
        key: &[u8],
        stored: Stored<'_>,
    ) -> Result<Option<Summary>> {
        let stored =
            retry!(store.tree.request, intents::value_as_of(&store.tree, key, stored, self.epoch).await)?;
        store.summary_of(key, stored, Some(self.wall_ms))
    }
}
