//! Borrowing regions from the coordinator for the allocator, and returning empty ones.
//!
//! The coordinator decides what each region of a server is used for, because objects need regions too. The server
//! sends it a report at intervals, and whenever it needs a region. A report also says which sessions have ended.
//!
//! A region changes hands only after a `Release` operation for it is durable in this server's log. Otherwise a
//! recovery could bring its old contents back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::{Grant, LiveSessions, Report, Vacate};
use farleaf_common::protocol::memserver::{Lease, SessionId};
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_layout::{
    ClientSlot, EXTENT_UNIT_BYTES, NODE_BYTES, Pool, RECORD_HEADER_BYTES, REGION_BYTES, RecordWriter, Stamp,
};

use crate::repair::held_locks;
use crate::shared::{Shared, State};

pub struct Regions {
    shared: Arc<Shared>,
    coordinator: CoordinatorClient,
    /// Held from building a report until its reply has been acted on, so that every report lists exactly the
    /// regions that the server holds.
    exchange: tokio::sync::Mutex<Exchange>,
}

#[derive(Default)]
struct Exchange {
    reports: u64,
    /// Whether the last report was answered. Empty regions are not given up while the coordinator is away,
    /// because the server could not borrow them again.
    answered: bool,
    /// Regions that have been taken from the allocator. Reports list them as held until their release is
    /// durable.
    leaving: Vec<u32>,
}

impl Regions {
    pub fn new(shared: Arc<Shared>, coordinator: CoordinatorClient) -> Self {
        Self { shared, coordinator, exchange: Default::default() }
    }

    /// Reports to the coordinator for as long as the server runs.
    pub async fn keep_reporting(self: Arc<Self>) {
        let (runtime, mut vacate) = (&self.shared.runtime, Vacate::Idle);
        let mut due = Duration::ZERO;
        loop {
            if let Err(error) = self.report(&mut *self.exchange.lock().await, 0, vacate).await {
                tracing::debug!(%error, "cannot report to the coordinator");
            }
            if vacate == Vacate::Idle {
                due = runtime.now() + self.shared.settings.lease / 5;
            }
            let wanted =
                runtime.within(due.saturating_sub(runtime.now()), self.shared.report_wanted.notified());
            vacate =
                if wanted.await.is_some() && runtime.now() < due { Vacate::Nothing } else { Vacate::Idle };
        }
    }

    /// Returns all empty regions to the coordinator now.
    pub async fn return_empty(&self) -> Result<()> {
        self.report(&mut *self.exchange.lock().await, 0, Vacate::All).await.map(drop)
    }

    /// Lends memory to `client_slot`, from a new region if need be. The list is empty if the server is full.
    ///
    /// `holds_slot` says whether the session still has its client slot. It may end while the coordinator is
    /// being asked.
    pub async fn lease(
        &self,
        client_slot: ClientSlot,
        lease: &Lease,
        holds_slot: impl Fn() -> bool,
    ) -> Result<Vec<Range<u64>>> {
        let unit = if lease.pool == Pool::Extents { EXTENT_UNIT_BYTES } else { NODE_BYTES as u64 };
        let fits = |bytes: u64| (unit..=REGION_BYTES).contains(&bytes) && bytes.is_multiple_of(unit);
        if !fits(lease.min_bytes) || !fits(lease.want_bytes) {
            return Err(ErrorKind::InvalidInput
                .because(format_args!("{lease:?} is not in whole units of one region")));
        }
        let lend = || {
            let allocator = &mut self.shared.state.lock().allocator;
            let ranges = if holds_slot() {
                allocator.lease(client_slot, lease.pool, lease.min_bytes, lease.want_bytes)
            } else {
                Vec::new()
            };
            Some(ranges).filter(|ranges| !ranges.is_empty())
        };
        if let Some(ranges) = lend() {
            return Ok(ranges);
        }
        let mut exchange = self.exchange.lock().await;
        // The rings may hold frees that the allocator has not seen yet.
        self.shared.flush().await?;
        if let Some(ranges) = lend() {
            return Ok(ranges);
        }
        for region in self.report(&mut exchange, 1, Vacate::Nothing).await? {
            self.shared.state.lock().allocator.add_region(region, lease.pool != Pool::Extents);
            // Fault the region's pages in ahead of their use. Region 0 gets this only once a second region is
            // needed, so that a small cluster uses little memory.
            let host = self.shared.host.clone();
            self.shared.runtime.spawn_blocking(Box::new(move || {
                [region as usize, 0].into_iter().for_each(|region| host.warm(region))
            }));
        }
        // If all servers are full, snapshots are closed one by one for the memory that they keep.
        loop {
            match lend() {
                None if lease.is_last_resort
                    && self.shared.lose_oldest_snapshot(&mut self.shared.state.lock(), 0) => {}
                ranges => return Ok(ranges.unwrap_or_default()),
            }
        }
    }

    /// Sends a report that asks for `want` more regions, and returns those that were granted. If the reply
    /// lists regions that objects have left, this releases them and reports again.
    async fn report(&self, exchange: &mut Exchange, want: u32, vacate: Vacate) -> Result<Vec<u32>> {
        let Grant { regions, vacated, .. } = self.report_once(exchange, want, vacate, Vec::new()).await?;
        // A second report now would return the new regions, because the allocator does not have them yet. The
        // vacated ones can wait.
        if !regions.is_empty() || vacated.is_empty() {
            return Ok(regions);
        }
        vacated.iter().for_each(|&region| log_release(&mut self.shared.state.lock(), region));
        self.shared.flush().await?;
        let (host, released) = (self.shared.host.clone(), vacated.clone());
        self.shared
            .runtime
            .unblock(move || vacated.iter().for_each(|&region| host.discard(region as usize)))
            .await;
        Ok(self.report_once(exchange, want, Vacate::Nothing, released).await?.regions)
    }

    async fn report_once(
        &self,
        exchange: &mut Exchange,
        want: u32,
        vacate: Vacate,
        released: Vec<u32>,
    ) -> Result<Grant> {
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
        let report = {
            let state = shared.state.lock();
            let keep = [state.allocator.regions(), exchange.leaving.clone()].concat();
            let newest = SessionId { incarnation: shared.incarnation, number: state.sessions_opened };
            let sessions = LiveSessions { newest, live: state.live_sessions.values().copied().collect() };
            let order = (shared.incarnation, exchange.reports);
            Report { server: shared.server, order, keep, want, sessions, vacate, released }
        };
        let limit = shared.settings.lease.min(Duration::from_secs(2));
        let grant = match self.coordinator.call(report, limit).await {
            Err(error) if error.kind() == ErrorKind::Conflict => return Err(self.step_down()),
            grant => grant.map_err(|error| error.context("cannot get a new region"))?,
        };
        exchange.answered = true;
        shared.state.lock().status.object_bytes = grant.object_bytes;
        Ok(grant)
    }

    /// Stops serving because another process has joined as this server. If both took writes, their data would
    /// diverge.
    fn step_down(&self) -> Error {
        let error = ErrorKind::Unavailable.because(format_args!(
            "another process has joined as {}, with this one's address or a copy of its folder; stop both, and start the one whose folder is current",
            self.shared.server
        ));
        if self.shared.stop_serving(error.clone()) {
            tracing::error!(%error, "the server stops serving");
        }
        error
    }

    /// Takes the empty regions away from the allocator, and queues their `Release` operations for the log.
    fn release_empty(&self) -> Vec<u32> {
        let shared = &self.shared;
        let mut state = shared.state.lock();
        let mut empty = state.allocator.empty_regions();
        // The record that frees a region's last node can be drained before its client's WRITEs to that node
        // have landed. Until they have, the client holds the node's lock.
        empty.retain(|&region| held_locks(shared.memory(), &shared.map, &[region]).is_empty());
        for &region in &empty {
            state.allocator.remove_region(region);
            log_release(&mut state, region);
        }
        empty
    }
}

fn log_release(state: &mut State, region: u32) {
    let mut buffer = [0; RECORD_HEADER_BYTES + 8];
    let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
    record.release(region);
    state.server_ops.extend_from_slice(record.ops());
}
