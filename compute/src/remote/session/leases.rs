//! Free memory that the server has leased to this session, so that allocating a node or an extent seldom needs a call.
//!
//! Leases start small and double, so a client that writes one key takes little, and a bulk load asks rarely. Whatever
//! lies unused for a heartbeat is returned, so that idle clients tie up nothing. If the session ends, the server takes
//! back all that has not been claimed by a log record.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use farleaf_common::protocol::memserver::{GiveBack, Lease};
use farleaf_common::{Deadline, ErrorKind, Result};
use farleaf_layout::{Band, NODE_BYTES, Pool};

use tokio::sync::oneshot;

use super::Session;

/// A free list with more ranges than this is too fragmented to be of use, and is returned.
const RANGES_MAX: usize = 128;
const LEAVES: Pool = Pool::Nodes(Band::Leaf);
const LEAF_LEASE_BYTES_MAX: u64 = 64 * NODE_BYTES as u64;
/// In effect no limit: callers have their own deadlines, and heartbeats detect a dead server.
const LEASE_LIMIT: Duration = Duration::from_secs(600);

/// A free list for each pool.
#[derive(Default)]
pub struct Leases([FreeList; Pool::ALL.len()]);

#[derive(Default)]
struct FreeList {
    ranges: Vec<Range<u64>>,
    last_want_bytes: u64,
    was_used_recently: bool,
    /// Set while a lease is being prefetched. It stays set if that brings nothing, so a full server is not asked again
    /// and again.
    is_prefetching: bool,
}

impl FreeList {
    fn take(&mut self, bytes: u64) -> Option<u64> {
        self.was_used_recently = true;
        let index = self.ranges.iter().position(|range| range.end - range.start >= bytes)?;
        let range = &mut self.ranges[index];
        let offset = range.start;
        range.start += bytes;
        if range.is_empty() {
            self.ranges.remove(index);
        }
        Some(offset)
    }
}

/// Leased bytes, set aside for one use. They go back to the session's free list unless they are claimed.
pub struct LeasedMemory {
    pub session: Arc<Session>,
    pub offset: u64,
    pub bytes: u64,
    pool: Pool,
    is_claimed: AtomicBool,
}

impl LeasedMemory {
    /// Notes that a log record claims these bytes, so that they are no longer part of the lease.
    pub fn mark_claimed(&self) {
        self.is_claimed.store(true, Relaxed);
    }
}

impl Drop for LeasedMemory {
    fn drop(&mut self) {
        if !*self.is_claimed.get_mut() {
            self.session.leases.lock().0[self.pool.index()]
                .ranges
                .push(self.offset..self.offset + self.bytes);
        }
    }
}

impl Session {
    /// Sets `bytes` aside, a multiple of the pool's unit. `None` if the server is full.
    pub async fn allocate(
        self: &Arc<Self>,
        pool: Pool,
        bytes: u64,
        is_last_resort: bool,
        limit: Duration,
    ) -> Result<Option<LeasedMemory>> {
        if let Some(memory) = self.take(pool, bytes, Vec::new()) {
            if pool == LEAVES {
                self.prefetch_leaf_lease();
            }
            return Ok(Some(memory));
        }
        let (want_bytes, fragments) = {
            let free_list = &mut self.leases.lock().0[pool.index()];
            free_list.is_prefetching = false;
            let most = match pool {
                Pool::Extents => 1 << 20,
                LEAVES => LEAF_LEASE_BYTES_MAX,
                Pool::Nodes(_) => NODE_BYTES as u64,
            };
            free_list.last_want_bytes = (2 * free_list.last_want_bytes).min(most).max(bytes);
            let fragments = if free_list.ranges.len() > RANGES_MAX {
                std::mem::take(&mut free_list.ranges)
            } else {
                Vec::new()
            };
            (free_list.last_want_bytes / bytes * bytes, fragments)
        };
        self.return_leases(fragments, limit).await?;
        // The reply is awaited in the background, so that a late one still reaches the free list.
        let (session, (done, leased)) = (self.clone(), oneshot::channel());
        self.runtime.spawn(async move {
            let leased = session.lease(Lease { pool, min_bytes: bytes, want_bytes, is_last_resort }).await;
            let _ = done.send(leased.map(|ranges| session.take(pool, bytes, ranges)));
        });
        let slow =
            || ErrorKind::Unavailable.because(format_args!("{} did not lend memory in time", self.server));
        self.runtime.within(limit, leased).await.and_then(|leased| leased.ok()).ok_or_else(slow)?
    }

    async fn lease(&self, lease: Lease) -> Result<Vec<Range<u64>>> {
        let leased = self.caller.call(lease, LEASE_LIMIT).await?;
        *self.usage.lock() = leased.usage;
        Ok(leased.ranges)
    }

    /// During a bulk load, asks for the next lease when half of the last is left, so that no split has to wait for it.
    fn prefetch_leaf_lease(self: &Arc<Self>) {
        let want_bytes = LEAF_LEASE_BYTES_MAX;
        {
            let free_list = &mut self.leases.lock().0[LEAVES.index()];
            let left: u64 = free_list.ranges.iter().map(|range| range.end - range.start).sum();
            if free_list.is_prefetching || free_list.last_want_bytes < want_bytes || left > want_bytes / 2 {
                return;
            }
            free_list.is_prefetching = true;
        }
        let session = self.clone();
        self.runtime.spawn(async move {
            let lease =
                Lease { pool: LEAVES, min_bytes: NODE_BYTES as u64, want_bytes, is_last_resort: false };
            // After a failure, the split that finds the free list empty asks again and learns why.
            if let Ok(ranges) = session.lease(lease).await {
                let free_list = &mut session.leases.lock().0[LEAVES.index()];
                free_list.is_prefetching = ranges.is_empty();
                free_list.ranges.extend(ranges);
            }
        });
    }

    /// Adds `more` to the free list, and takes from it in the same step.
    fn take(self: &Arc<Self>, pool: Pool, bytes: u64, more: Vec<Range<u64>>) -> Option<LeasedMemory> {
        let free_list = &mut self.leases.lock().0[pool.index()];
        free_list.ranges.extend(more);
        let offset = free_list.take(bytes)?;
        Some(LeasedMemory { session: self.clone(), offset, bytes, pool, is_claimed: AtomicBool::new(false) })
    }

    /// Empties the free lists that have not been used since the last call, for [`Self::return_leases`].
    pub fn take_idle_leases(&self) -> Vec<Range<u64>> {
        self.take_leases(false)
    }

    /// Empties all the free lists, for [`Self::return_leases`].
    pub fn take_all_leases(&self) -> Vec<Range<u64>> {
        self.take_leases(true)
    }

    fn take_leases(&self, all: bool) -> Vec<Range<u64>> {
        let mut unused = Vec::new();
        for free_list in &mut self.leases.lock().0 {
            if !std::mem::take(&mut free_list.was_used_recently) || all {
                unused.append(&mut free_list.ranges);
                free_list.last_want_bytes = 0;
            }
        }
        unused
    }

    /// Gives leased memory back to the server. That goes on in the background if this times out or is cancelled.
    pub async fn return_leases(self: &Arc<Self>, ranges: Vec<Range<u64>>, limit: Duration) -> Result<()> {
        if ranges.is_empty() {
            return Ok(());
        }
        let (session, (done, returned)) = (self.clone(), oneshot::channel());
        self.runtime.spawn(async move { drop(done.send(session.return_after_posted_batches(ranges).await)) });
        let slow = || {
            ErrorKind::Unavailable.because(format_args!("{} did not take memory back in time", self.server))
        };
        self.runtime.within(limit, returned).await.and_then(|returned| returned.ok()).ok_or_else(slow)?
    }

    /// A cancelled write may still be on its way to these ranges, and a control message can overtake it. It must be in
    /// memory before the server leases them to another client.
    async fn return_after_posted_batches(&self, ranges: Vec<Range<u64>>) -> Result<()> {
        // The session's watchdog bounds this wait: it closes a link that makes no progress.
        let (posted, backoff) = (self.link.progress().posted, Deadline::new(Duration::MAX));
        while self.link.progress().completed < posted && !self.is_closed() {
            backoff.pause(&*self.runtime).await;
        }
        if self.is_closed() {
            // The server will fence the link, and then take all its leases back.
            return Err(self.lost_connection());
        }
        self.caller.call(GiveBack(ranges), LEASE_LIMIT).await
    }
}
