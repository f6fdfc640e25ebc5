//! Free memory that the server has lent to this session.
//!
//! Leases start small and double, so a client that writes one key takes little, and a bulk load asks
//! rarely. What lies unused for a heartbeat goes back, so that idle clients strand nothing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use farleaf_common::protocol::memserver::{GiveBack, Lease};
use farleaf_common::{Deadline, ErrorKind, Result};
use farleaf_layout::{Band, NODE_BYTES, Pool};

use tokio::sync::oneshot;

use super::Session;

const RANGES_MAX: usize = 128;
const LEAVES: Pool = Pool::Nodes(Band::Leaf);
const LEAF_LEASE_BYTES_MAX: u64 = 64 * NODE_BYTES as u64;
/// Callers have their own deadlines, and heartbeats notice a dead server.
const LEASE_LIMIT: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Leases([Stock; Pool::ALL.len()]);

#[derive(Default)]
struct Stock {
    ranges: Vec<Range<u64>>,
    last_want_bytes: u64,
    used_lately: bool,
    /// Set by each lease that is asked for ahead, until it has brought something.
    is_ahead: bool,
}

impl Stock {
    fn take(&mut self, bytes: u64) -> Option<u64> {
        self.used_lately = true;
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

/// Leased bytes, set aside for one use. They go back to the session's stock unless they are claimed.
pub struct Leasehold {
    pub session: Arc<Session>,
    pub offset: u64,
    pub bytes: u64,
    pool: Pool,
    spent: AtomicBool,
}

impl Leasehold {
    /// Notes that a record has handed these bytes to the server.
    pub fn spend(&self) {
        self.spent.store(true, Relaxed);
    }
}

impl Drop for Leasehold {
    fn drop(&mut self) {
        if !*self.spent.get_mut() {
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
    ) -> Result<Option<Leasehold>> {
        if let Some(place) = self.take(pool, bytes, Vec::new()) {
            if pool == LEAVES {
                self.lease_leaves_ahead();
            }
            return Ok(Some(place));
        }
        let (want_bytes, scraps) = {
            let stock = &mut self.leases.lock().0[pool.index()];
            stock.is_ahead = false;
            let most = match pool {
                Pool::Extents => 1 << 20,
                LEAVES => LEAF_LEASE_BYTES_MAX,
                Pool::Nodes(_) => NODE_BYTES as u64,
            };
            stock.last_want_bytes = (2 * stock.last_want_bytes).min(most).max(bytes);
            let scraps =
                if stock.ranges.len() > RANGES_MAX { std::mem::take(&mut stock.ranges) } else { Vec::new() };
            (stock.last_want_bytes / bytes * bytes, scraps)
        };
        self.give_back(scraps, limit).await?;
        // The reply is awaited in the background, so that a late one still reaches the stock.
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

    /// Asks for a bulk load's next lease when half of the last is left, so that no split waits for a busy server.
    fn lease_leaves_ahead(self: &Arc<Self>) {
        let want_bytes = LEAF_LEASE_BYTES_MAX;
        {
            let stock = &mut self.leases.lock().0[LEAVES.index()];
            let left: u64 = stock.ranges.iter().map(|range| range.end - range.start).sum();
            if stock.is_ahead || stock.last_want_bytes < want_bytes || left > want_bytes / 2 {
                return;
            }
            stock.is_ahead = true;
        }
        let session = self.clone();
        self.runtime.spawn(async move {
            let lease =
                Lease { pool: LEAVES, min_bytes: NODE_BYTES as u64, want_bytes, is_last_resort: false };
            // After a failure, the split that finds the stock empty asks again and learns why.
            if let Ok(ranges) = session.lease(lease).await {
                let stock = &mut session.leases.lock().0[LEAVES.index()];
                stock.is_ahead = ranges.is_empty();
                stock.ranges.extend(ranges);
            }
        });
    }

    /// Adds `more` to the stock, and takes from it in the same step.
    fn take(self: &Arc<Self>, pool: Pool, bytes: u64, more: Vec<Range<u64>>) -> Option<Leasehold> {
        let stock = &mut self.leases.lock().0[pool.index()];
        stock.ranges.extend(more);
        let offset = stock.take(bytes)?;
        Some(Leasehold { session: self.clone(), offset, bytes, pool, spent: AtomicBool::new(false) })
    }

    /// Empties the stocks that have not been used since the last call, or all of them, to be given back.
    pub fn take_unused(&self, all: bool) -> Vec<Range<u64>> {
        let mut unused = Vec::new();
        for stock in &mut self.leases.lock().0 {
            if !std::mem::take(&mut stock.used_lately) || all {
                unused.append(&mut stock.ranges);
                stock.last_want_bytes = 0;
            }
        }
        unused
    }

    pub async fn give_back(&self, ranges: Vec<Range<u64>>, limit: Duration) -> Result<()> {
        if ranges.is_empty() {
            return Ok(());
        }
        // A cancelled write may still be on its way to these ranges, and a control message can overtake it. It must
        // be in memory before the server lends them to another client. If the link closes instead, the server
        // fences it and takes all its leases back.
        let (posted, patience) = (self.link.progress().posted, Deadline::new(Duration::MAX));
        let outstanding_batches = async {
            while self.link.progress().completed < posted {
                patience.pause(&*self.runtime).await;
            }
        };
        if self.runtime.within(limit, outstanding_batches).await.is_none() || self.is_closed() {
            self.close();
            return Err(ErrorKind::Unavailable.because(format_args!("lost the link to {}", self.server)));
        }
        self.caller.call(GiveBack(ranges), limit).await
    }
}
