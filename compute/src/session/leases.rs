//! Free memory that the server has lent to this session.
//!
//! Leases start small and double, so a client that writes one key takes little, and a bulk load asks
//! rarely. What lies unused for a heartbeat goes back, so that idle clients strand nothing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use farleaf_common::protocol::memserver::{GiveBack, Lease};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{Band, NODE_BYTES, Pool};

use super::Session;

const RANGES_MAX: usize = 128;

#[derive(Default)]
pub struct Leases([Stock; Pool::ALL.len()]);

#[derive(Default)]
struct Stock {
    ranges: Vec<Range<u64>>,
    last_want_bytes: u64,
    used_lately: bool,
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
        let hold =
            |offset| Leasehold { session: self.clone(), offset, bytes, pool, spent: AtomicBool::new(false) };
        let (want_bytes, scraps) = {
            let stock = &mut self.leases.lock().0[pool.index()];
            if let Some(offset) = stock.take(bytes) {
                return Ok(Some(hold(offset)));
            }
            let most = match pool {
                Pool::Extents => 1 << 20,
                Pool::Nodes(Band::Leaf) => 32 * NODE_BYTES as u64,
                Pool::Nodes(_) => NODE_BYTES as u64,
            };
            stock.last_want_bytes = (2 * stock.last_want_bytes).min(most).max(bytes);
            let scraps =
                if stock.ranges.len() > RANGES_MAX { std::mem::take(&mut stock.ranges) } else { Vec::new() };
            (stock.last_want_bytes / bytes * bytes, scraps)
        };
        self.give_back(scraps, limit).await?;
        let leased = match self
            .caller
            .call_once(Lease { pool, min_bytes: bytes, want_bytes, is_last_resort }, limit)
            .await
        {
            // A lease whose reply is lost comes back only when the session ends.
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                self.close();
                return Err(error.harmless());
            }
            leased => leased?,
        };
        *self.usage.lock() = leased.usage;
        let stock = &mut self.leases.lock().0[pool.index()];
        stock.ranges.extend(leased.ranges);
        Ok(stock.take(bytes).map(hold))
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
        if ranges.is_empty() { Ok(()) } else { self.caller.call(GiveBack(ranges), limit).await }
    }
}
