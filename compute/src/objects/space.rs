//! Finding space for an object: in the stock, or else from the coordinator, on each server in turn.
//!
//! Reservations start small and double, so a client that stores one object takes just what it needs.

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::memserver::ReturnEmptyRegions;
use farleaf_common::protocol::objects::{OBJECT_UNIT_BYTES, Reserve};
use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::ServerId;

use super::tenancy::Place;
use crate::op::Op;

pub const STOCK_BYTES_MAX: u64 = 64 << 20;
/// Quarters of a heartbeat. Within three heartbeats, every living client has given back what it does not use.
const WAITS_MAX: u32 = 12;

enum Search {
    Found(Place),
    NoRoom { worth_waiting: bool },
}

/// The coordinator has heard that a session has gone, and the session is about to notice.
pub fn passing(error: Error) -> Error {
    if error.kind() == ErrorKind::Conflict { ErrorKind::Unavailable.because(error) } else { error }
}

impl Op<'_> {
    /// A place for an object of `len` bytes, which is not empty.
    pub(super) async fn place_object(&self, len: usize) -> Result<Place> {
        match self.take_from_stock(len) {
            Some(place) => Ok(place),
            None => self.find_room(len).await,
        }
    }

    fn take_from_stock(&self, len: usize) -> Option<Place> {
        self.cluster.tenancies.open().iter().find_map(|tenancy| tenancy.take(Vec::new(), len))
    }

    #[boxed]
    async fn find_room(&self, len: usize) -> Result<Place> {
        if let Ok(Search::Found(place)) = self.search_servers(len).await {
            return Ok(place);
        }
        for _ in 0..WAITS_MAX {
            self.reclaim_space().await?;
            match self.search_servers(len).await? {
                Search::Found(place) => return Ok(place),
                Search::NoRoom { worth_waiting: true }
                    if !self.deadline.remaining(self.runtime()).is_zero() => {}
                Search::NoRoom { .. } => break,
            }
            self.runtime().sleep(self.limit().min(self.cluster.settings.heartbeat_interval() / 4)).await;
        }
        Err(ErrorKind::Full.because(format_args!(
            "no memory server has room for an object of {len} bytes; delete objects or keys, add a memory \
             server, or restart one with a larger --memory"
        )))
    }

    /// Gives back what this client does not use, and has the servers do the same.
    async fn reclaim_space(&self) -> Result<()> {
        self.abandon_stock(|_| true).await;
        self.settle_holdings().await?;
        self.cluster.refresh_members(self.limit()).await?;
        for session in Vec::from_iter(self.cluster.sessions()) {
            // A server in trouble must not keep objects from the others.
            let _ = session.give_back(session.take_unused(true), self.limit()).await;
            let _ = session.caller.call(ReturnEmptyRegions, self.limit()).await;
        }
        Ok(())
    }

    #[boxed]
    async fn search_servers(&self, len: usize) -> Result<Search> {
        let mut last = self.in_time(self.cluster.tenancies.reserving.lock()).await?;
        if let Some(place) = self.take_from_stock(len) {
            return Ok(Search::Found(place));
        }
        let mut servers = Vec::from_iter(self.cluster.servers());
        let first =
            last.map_or_else(|| self.runtime().jitter() as usize, |last| last.index() + 1) % servers.len();
        servers.rotate_left(first);
        // Those that may be down come last, since asking them can take the whole deadline.
        servers.sort_by_cached_key(|&server| self.cluster.session(server).is_none());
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
        let tenancy = self.tenancy(server).await?;
        tenancy.session.expect_writable()?;
        let min_bytes = (len as u64).next_multiple_of(OBJECT_UNIT_BYTES);
        let want_bytes = (2 * tenancy.holdings.lock().last_want_bytes).max(min_bytes).min(STOCK_BYTES_MAX);
        let request = self.begin_request().await?;
        let reserve = Reserve { round: request.round(), holder: tenancy.holder(), min_bytes, want_bytes };
        let reserved = self.cluster.coordinator.call(reserve, self.limit()).await.map_err(passing)?;
        tenancy.holdings.lock().last_want_bytes = want_bytes;
        let place = tenancy.take(reserved.ranges, len);
        request.booked();
        Ok(place.map_or(Search::NoRoom { worth_waiting: reserved.worth_waiting }, Search::Found))
    }
}
