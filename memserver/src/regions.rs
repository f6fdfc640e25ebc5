//! Borrowing regions from the coordinator, and giving empty ones back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::Report;
use farleaf_common::protocol::memserver::Lease;
use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_layout::{
    EXTENT_UNIT_BYTES, NODE_BYTES, Pool, RECORD_HEADER_BYTES, REGION_BYTES, RecordWriter, Seat, Stamp,
};

use crate::repair::held_locks;
use crate::shared::Shared;

pub struct Regions {
    shared: Arc<Shared>,
    coordinator: CoordinatorClient,
    /// Held for a whole exchange, so that a report always states what the server holds.
    exchange: tokio::sync::Mutex<Exchange>,
}

#[derive(Default)]
struct Exchange {
    reports: u64,
    /// Whether the last report was answered. Regions are kept while the coordinator is away.
    answered: bool,
    /// Taken from the allocator, and still held until their release is durable.
    leaving: Vec<u32>,
}

impl Regions {
    pub fn new(shared: Arc<Shared>, coordinator: CoordinatorClient) -> Self {
        Self { shared, coordinator, exchange: Default::default() }
    }

    /// Reports to the coordinator for as long as the server runs.
    pub async fn keep_reporting(self: Arc<Self>) {
        loop {
            if let Err(error) = self.tidy().await {
                tracing::debug!(%error, "cannot report to the coordinator");
            }
            self.shared.runtime.sleep(self.shared.settings.lease / 5).await;
        }
    }

    /// Gives back the regions that are empty.
    pub async fn tidy(&self) -> Result<()> {
        self.report(&mut *self.exchange.lock().await, 0).await.map(drop)
    }

    /// Lends memory to `seat`, from a new region if need be. Nothing if the server is full.
    ///
    /// `is_seated` guards against a session that ends while the coordinator is being asked.
    pub async fn lease(
        &self,
        seat: Seat,
        lease: &Lease,
        is_seated: impl Fn() -> bool,
    ) -> Result<Vec<Range<u64>>> {
        let unit = if lease.pool == Pool::Extents { EXTENT_UNIT_BYTES } else { NODE_BYTES as u64 };
        let fits = |bytes: u64| (unit..=REGION_BYTES).contains(&bytes) && bytes.is_multiple_of(unit);
        if !fits(lease.min_bytes) || !fits(lease.want_bytes) {
            return Err(ErrorKind::InvalidInput
                .because(format_args!("{lease:?} is not in whole units of one region")));
        }
        let lend = || {
            let space = &mut self.shared.state.lock().space;
            let ranges = if is_seated() {
                space.lease(seat, lease.pool, lease.min_bytes, lease.want_bytes)
            } else {
                Vec::new()
            };
            Some(ranges).filter(|ranges| !ranges.is_empty())
        };
        if let Some(ranges) = lend() {
            return Ok(ranges);
        }
        let mut exchange = self.exchange.lock().await;
        // Frees may be waiting in the rings.
        self.shared.flush().await?;
        if let Some(ranges) = lend() {
            return Ok(ranges);
        }
        for region in self.report(&mut exchange, 1).await? {
            self.shared.state.lock().space.add_region(region, lease.pool != Pool::Extents);
        }
        Ok(lend().unwrap_or_default())
    }

    async fn report(&self, exchange: &mut Exchange, want: u32) -> Result<Vec<u32>> {
        let shared = &self.shared;
        if std::mem::take(&mut exchange.answered) {
            exchange.leaving.extend(self.release_empty());
        }
        if !exchange.leaving.is_empty() && shared.flush().await.is_ok() {
            for region in exchange.leaving.drain(..) {
                Mark::RegionReturned.hit();
                shared.host.discard(region as usize);
            }
        }
        exchange.reports += 1;
        let keep = [shared.state.lock().space.regions(), exchange.leaving.clone()].concat();
        let report =
            Report { server: shared.server, order: (shared.incarnation, exchange.reports), keep, want };
        let limit = shared.settings.lease.min(Duration::from_secs(2));
        let grant = self
            .coordinator
            .call(report, limit)
            .await
            .map_err(|error| error.context("cannot get a new region"))?;
        exchange.answered = true;
        Ok(grant.regions)
    }

    /// Takes the empty regions from the allocator, and logs that their contents are of no use.
    fn release_empty(&self) -> Vec<u32> {
        let shared = &self.shared;
        let mut state = shared.state.lock();
        let mut empty = state.space.empty_regions();
        // A free can be drained before its writer's WRITEs land. Until then the writer holds a lock.
        empty.retain(|&region| held_locks(shared.memory(), &shared.map, &[region]).is_empty());
        for &region in &empty {
            state.space.remove_region(region);
            let mut buffer = [0; RECORD_HEADER_BYTES + 8];
            let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
            record.release(region);
            state.own_ops.extend_from_slice(record.ops());
        }
        empty
    }
}
