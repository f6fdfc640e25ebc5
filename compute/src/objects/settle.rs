//! Keeping the coordinator's account of this client's space and pins true.
//!
//! Requests that change the account share a round. A settlement waits until each of them has been booked or
//! given up, so what it states is complete, and it takes a round of its own.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::objects::{Reconcile, Unpin};
use farleaf_common::{Durability, Result};
use futures_util::future::join_all;
use tokio::sync::{Notify, RwLock, RwLockReadGuard};

use super::space::STOCK_BYTES_MAX;
use super::tenancy::{Fate, Tenancy};
use crate::cluster::Cluster;
use crate::op::{Call, Op};

/// Lets the pins that are dropped in quick succession share a request.
const GATHER: Duration = Duration::from_millis(2);
const STOCK_RANGES_MAX: usize = 128;

type Choice = fn(&Tenancy) -> bool;

#[derive(Default)]
pub struct Rounds {
    current: RwLock<u64>,
    /// Whether the coordinator's account may differ from this client's.
    in_doubt: AtomicBool,
    wanted: Notify,
}

impl Rounds {
    pub fn wake(&self) {
        self.wanted.notify_one();
    }

    pub fn doubt(&self) {
        self.in_doubt.store(true, SeqCst);
        self.wake();
    }
}

/// A request under way. Dropping it before it is booked calls for a settlement.
pub struct Unbooked<'a> {
    unanswered: Unanswered<'a>,
    round: RwLockReadGuard<'a, u64>,
}

impl Unbooked<'_> {
    pub fn round(&self) -> u64 {
        *self.round
    }

    /// Says that what the reply gave is in the holdings.
    pub fn booked(mut self) {
        self.unanswered.0 = None;
    }
}

/// Sends dropped pins soon, and at each heartbeat gives idle space back and asks whether to settle.
pub async fn keep_settled(cluster: &Arc<Cluster>) {
    let (runtime, interval) = (&cluster.runtime, cluster.settings.heartbeat_interval());
    let mut due = runtime.now() + interval;
    loop {
        runtime.within(due.saturating_sub(runtime.now()), cluster.tenancies.rounds.wanted.notified()).await;
        let is_due = runtime.now() >= due;
        if is_due {
            due = runtime.now() + interval;
        }
        let call = Call::background(cluster);
        let outcome = call.op().tend(is_due).await;
        let outcome =
            outcome.inspect_err(|error| tracing::debug!(%error, "cannot settle with the coordinator"));
        runtime.sleep(if outcome.is_ok() { GATHER } else { interval / 4 }).await;
    }
}

impl<'a> Op<'a> {
    pub(super) async fn begin_request(&self) -> Result<Unbooked<'a>> {
        self.cluster.expect_open()?;
        let rounds = &*self.cluster.tenancies.rounds;
        let round = match rounds.current.try_read() {
            Ok(round) => round,
            Err(_) => self.in_time(rounds.current.read()).await?,
        };
        Ok(Unbooked { unanswered: Unanswered(Some(rounds)), round })
    }

    /// Waits for other calls of this client, which are waiting for the coordinator.
    pub(super) async fn in_time<T>(&self, turn: impl Future<Output = T>) -> Result<T> {
        self.runtime().within(self.limit(), turn).await.ok_or_else(|| self.timed_out(&"the coordinator"))
    }

    #[boxed]
    async fn tend(&self, is_due: bool) -> Result<()> {
        if is_due {
            self.abandon_stock(|tenancy| {
                let mut holdings = tenancy.holdings.lock();
                !std::mem::take(&mut holdings.used_lately)
                    || holdings.stock.bytes() > STOCK_BYTES_MAX
                    || holdings.stock.iter().len() > STOCK_RANGES_MAX
            })
            .await;
        }
        if self.cluster.tenancies.rounds.in_doubt.load(SeqCst) {
            self.settle_holdings().await
        } else {
            self.unpin(is_due).await
        }
    }

    /// Tells the coordinator of the pins that were dropped.
    pub(super) async fn unpin(&self, even_if_none: bool) -> Result<()> {
        let tenancies = self.cluster.tenancies.all();
        if !tenancies.iter().any(|tenancy| even_if_none || !tenancy.holdings.lock().unpinned.is_empty()) {
            return Ok(());
        }
        let request = self.begin_request().await?;
        let take = |tenancy: &Arc<Tenancy>| {
            (tenancy.holder(), std::mem::take(&mut tenancy.holdings.lock().unpinned))
        };
        let unpin = Unpin { round: request.round(), pins: tenancies.iter().map(take).collect() };
        let must_settle = self.cluster.coordinator.call(unpin, self.limit()).await?;
        if !must_settle {
            request.booked();
        }
        Ok(())
    }

    /// Leaves the stock of the `chosen` sessions to the next settlement, where that is safe.
    #[boxed]
    pub(super) async fn abandon_stock(&self, chosen: Choice) {
        let tenancies = self.cluster.tenancies.open();
        let abandon = async |tenancy: &Arc<Tenancy>| {
            let places = tenancy.take_all();
            if !places.is_empty() && self.quiesce(tenancy).await.is_ok() {
                places.into_iter().for_each(|mut place| place.fate = Fate::Abandoned);
            }
        };
        join_all(Vec::from_iter(tenancies.iter().filter(|tenancy| chosen(tenancy)).map(abandon))).await;
    }

    /// What a store that was given up wrote must land, and enter the log, before the next owner's bytes do.
    async fn quiesce(&self, Tenancy { session, .. }: &Tenancy) -> Result<()> {
        self.read_frontier_row(session, session.client_slot).await?;
        if self.cluster.settings.durability != Durability::None && session.has_unflushed() {
            self.flush(session).await?;
        }
        Ok(())
    }

    #[boxed]
    pub(super) async fn settle_holdings(&self) -> Result<()> {
        let tenancies = &self.cluster.tenancies;
        let mut round = self.in_time(tenancies.rounds.current.write()).await?;
        *round += 2;
        tenancies.rounds.in_doubt.store(false, SeqCst);
        let mut unanswered = Unanswered(Some(&tenancies.rounds));
        let statements: Vec<_> = tenancies.all().iter().map(|tenancy| tenancy.statement()).collect();
        if !statements.is_empty() {
            self.cluster.coordinator.call(Reconcile { round: *round - 1, statements }, self.limit()).await?;
        }
        unanswered.0 = None;
        Ok(())
    }
}

/// Calls for a settlement when it is dropped, unless it has been emptied.
struct Unanswered<'a>(Option<&'a Rounds>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.inspect(|rounds| rounds.doubt());
    }
}
