//! Finding space for an object: in what this client has reserved already, or else by asking the coordinator for each
//! server in turn.
//!
//! Reservations start small and double, so a client that stores one object takes just what it needs.

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::memserver::ReturnEmptyRegions;
use farleaf_common::protocol::objects::{OBJECT_UNIT_BYTES, Reserve};
use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::ServerId;

use super::ObjectClient;
use super::session::ObjectSpace;

/// The most unused space that one session keeps.
pub const FREE_BYTES_MAX: u64 = 64 << 20;
/// How often to wait for other clients to give back unused space, a quarter of a heartbeat each time. Every live
/// client does so within three heartbeats.
const WAITS_MAX: u32 = 12;

enum Search {
    Found(ObjectSpace),
    NoRoom { worth_waiting: bool },
}

/// The coordinator answers `Conflict` for a session that its server has ended. This client is about to notice that
/// too and open another, so the call is worth retrying.
pub fn conflict_as_unavailable(error: Error) -> Error {
    if error.kind() == ErrorKind::Conflict { ErrorKind::Unavailable.because(error) } else { error }
}

impl ObjectClient<'_> {
    /// Space for an object of `len` bytes, which must not be 0.
    pub(super) async fn allocate(&self, len: usize) -> Result<ObjectSpace> {
        match self.take_free_space(len) {
            Some(space) => Ok(space),
            None => self.find_room(len).await,
        }
    }

    fn take_free_space(&self, len: usize) -> Option<ObjectSpace> {
        self.state.open().iter().find_map(|object_session| object_session.take(Vec::new(), len))
    }

    #[boxed]
    async fn find_room(&self, len: usize) -> Result<ObjectSpace> {
        if let Ok(Search::Found(space)) = self.search_servers(len).await {
            return Ok(space);
        }
        for _ in 0..WAITS_MAX {
            self.reclaim_space().await?;
            match self.search_servers(len).await? {
                Search::Found(space) => return Ok(space),
                Search::NoRoom { worth_waiting: true }
                    if !self.request.deadline.remaining(self.request.runtime()).is_zero() => {}
                Search::NoRoom { .. } => break,
            }
            self.request
                .runtime()
                .sleep(self.request.wait_limit().min(self.request.cluster.settings.heartbeat_interval() / 4))
                .await;
        }
        Err(ErrorKind::Full.because(format_args!(
            "no memory server has room for an object of {len} bytes; delete objects or keys, add a memory \
             server, or restart one with a larger --memory"
        )))
    }

    /// Gives back what this client does not use, and has the servers do the same.
    async fn reclaim_space(&self) -> Result<()> {
        self.release_free_space(|_| true).await;
        self.reconcile().await?;
        self.request.cluster.refresh_members(self.request.wait_limit()).await?;
        for session in Vec::from_iter(self.request.cluster.sessions()) {
            // A server in trouble must not keep objects from the others.
            let _ = session.return_leases(session.take_all_leases(), self.request.wait_limit()).await;
            let _ = session.caller.call(ReturnEmptyRegions, self.request.wait_limit()).await;
        }
        Ok(())
    }

    #[boxed]
    async fn search_servers(&self, len: usize) -> Result<Search> {
        let mut last = self.await_turn(self.state.reserving.lock()).await?;
        if let Some(space) = self.take_free_space(len) {
            return Ok(Search::Found(space));
        }
        let mut servers = Vec::from_iter(self.request.cluster.servers());
        let first = last.map_or_else(|| self.request.runtime().jitter() as usize, |last| last.index() + 1)
            % servers.len();
        servers.rotate_left(first);
        // Servers that may be down come last, since asking them can take the whole deadline.
        servers.sort_by_cached_key(|&server| self.request.cluster.session(server).is_none());
        let (mut failure, mut worth_waiting) = (None, false);
        for server in servers {
            match self.reserve(server, len).await {
                Ok(Search::NoRoom { worth_waiting: here }) => worth_waiting |= here,
                Err(error) => failure = failure.or(Some(error)),
                found => {
                    *last = Some(server);
                    return found;
                }
            }
        }
        failure.map_or(Ok(Search::NoRoom { worth_waiting }), Err)
    }

    async fn reserve(&self, server: ServerId, len: usize) -> Result<Search> {
        let object_session = self.object_session(server).await?;
        object_session.session.ensure_writable()?;
        let min_bytes = (len as u64).next_multiple_of(OBJECT_UNIT_BYTES);
        let want_bytes =
            (2 * object_session.holdings.lock().last_want_bytes).max(min_bytes).min(FREE_BYTES_MAX);
        let call = self.begin_accounting_call().await?;
        let reserve = Reserve { round: call.round(), holder: object_session.holder(), min_bytes, want_bytes };
        let reserved = self
            .request
            .cluster
            .coordinator
            .call(reserve, self.request.wait_limit())
            .await
            .map_err(conflict_as_unavailable)?;
        object_session.holdings.lock().last_want_bytes = want_bytes;
        let space = object_session.take(reserved.ranges, len);
        call.mark_recorded();
        Ok(space.map_or(Search::NoRoom { worth_waiting: reserved.worth_waiting }, Search::Found))
    }
}
