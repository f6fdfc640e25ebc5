//! Keeping the coordinator's account of this client's reserved space and pins true.
//!
//! A request that changes the account may be cancelled or go unanswered, and then the client cannot know what the
//! coordinator did. It therefore *reconciles*: it sends a full statement of what it holds, and the coordinator frees
//! everything else.
//!
//! Requests are numbered by *round*, so that the coordinator can refuse one that arrives after a later statement.
//! Ordinary requests share the current round. A reconciliation waits until none is under way, so that its statement
//! is complete, and takes a round of its own.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_common::protocol::objects::{Reconcile, Unpin};
use futures_util::future::join_all;
use tokio::sync::{Notify, RwLock, RwLockReadGuard};

use super::session::{ObjectSession, OnDrop};
use super::space::FREE_BYTES_MAX;
use super::{ObjectClient, ObjectState};
use crate::remote::{Cluster, OwnedRequest};

/// Lets the pins that are dropped in quick succession share a request.
const UNPIN_DELAY: Duration = Duration::from_millis(2);
const FREE_RANGES_MAX: usize = 128;

type SessionFilter = fn(&ObjectSession) -> bool;

#[derive(Default)]
pub struct Rounds {
    /// Ordinary requests hold this for reading, and a reconciliation for writing.
    current: RwLock<u64>,
    /// Whether the coordinator's account may differ from this client's.
    in_doubt: AtomicBool,
    /// Wakes the background task.
    wanted: Notify,
}

impl Rounds {
    pub fn wake(&self) {
        self.wanted.notify_one();
    }

    pub fn ask_for_reconciliation(&self) {
        self.in_doubt.store(true, SeqCst);
        self.wake();
    }
}

/// A request under way that changes the account. Dropping it before its result is recorded asks for a reconciliation.
pub struct AccountingCall<'a> {
    guard: ReconcileOnDrop<'a>,
    round: RwLockReadGuard<'a, u64>,
}

impl AccountingCall<'_> {
    pub fn round(&self) -> u64 {
        *self.round
    }

    /// Says that what the reply granted has been added to the session's holdings.
    pub fn mark_recorded(mut self) {
        self.guard.0 = None;
    }
}

/// Runs until it is dropped. It reports dropped pins promptly, and reconciles when asked to. At each heartbeat it also
/// gives idle space back, and asks whether the coordinator wants a statement, as it does after a restart.
pub async fn reconcile_forever(cluster: &Arc<Cluster>, state: &ObjectState) {
    let (runtime, interval) = (&cluster.runtime, cluster.settings.heartbeat_interval());
    let mut due = runtime.now() + interval;
    loop {
        runtime.within(due.saturating_sub(runtime.now()), state.rounds.wanted.notified()).await;
        let is_due = runtime.now() >= due;
        if is_due {
            due = runtime.now() + interval;
        }
        let owned = OwnedRequest::background(cluster);
        let outcome = ObjectClient::new(owned.request(), state).do_periodic_work(is_due).await;
        let outcome =
            outcome.inspect_err(|error| tracing::debug!(%error, "cannot reconcile with the coordinator"));
        runtime.sleep(if outcome.is_ok() { UNPIN_DELAY } else { interval / 4 }).await;
    }
}

impl<'a> ObjectClient<'a> {
    pub(super) async fn begin_accounting_call(&self) -> Result<AccountingCall<'a>> {
        self.request.cluster.ensure_open()?;
        let rounds = &*self.state.rounds;
        let round = match rounds.current.try_read() {
            Ok(round) => round,
            Err(_) => self.await_turn(rounds.current.read()).await?,
        };
        Ok(AccountingCall { guard: ReconcileOnDrop(Some(rounds)), round })
    }

    /// Waits, within the request's time, for a local lock that other calls hold while they wait for the coordinator.
    pub(super) async fn await_turn<T>(&self, turn: impl Future<Output = T>) -> Result<T> {
        self.request
            .runtime()
            .within(self.request.wait_limit(), turn)
            .await
            .ok_or_else(|| self.request.timed_out(&"the coordinator"))
    }

    #[boxed]
    async fn do_periodic_work(&self, is_due: bool) -> Result<()> {
        if is_due {
            self.release_free_space(|object_session| {
                let mut holdings = object_session.holdings.lock();
                !std::mem::take(&mut holdings.was_used_recently)
                    || holdings.free.bytes() > FREE_BYTES_MAX
                    || holdings.free.iter().len() > FREE_RANGES_MAX
            })
            .await;
        }
        if self.state.rounds.in_doubt.load(SeqCst) {
            self.reconcile().await
        } else {
            self.unpin(is_due).await
        }
    }

    /// Tells the coordinator of the pins that were dropped.
    pub(super) async fn unpin(&self, even_if_none: bool) -> Result<()> {
        let sessions = self.state.all();
        if !sessions
            .iter()
            .any(|object_session| even_if_none || !object_session.holdings.lock().unpinned.is_empty())
        {
            return Ok(());
        }
        let call = self.begin_accounting_call().await?;
        let take = |object_session: &Arc<ObjectSession>| {
            (object_session.holder(), std::mem::take(&mut object_session.holdings.lock().unpinned))
        };
        let unpin = Unpin { round: call.round(), pins: sessions.iter().map(take).collect() };
        let must_reconcile = self.request.cluster.coordinator.call(unpin, self.request.wait_limit()).await?;
        if !must_reconcile {
            call.mark_recorded();
        }
        Ok(())
    }

    /// Leaves the unused space of the `chosen` sessions out of the next statement, which gives it back.
    #[boxed]
    pub(super) async fn release_free_space(&self, chosen: SessionFilter) {
        let sessions = self.state.open();
        let release = async |object_session: &Arc<ObjectSession>| {
            let spaces = object_session.take_all();
            if !spaces.is_empty() && self.await_writes(object_session).await.is_ok() {
                spaces.into_iter().for_each(|mut space| space.on_drop = OnDrop::Release);
            }
        };
        join_all(Vec::from_iter(
            sessions.iter().filter(|object_session| chosen(object_session)).map(release),
        ))
        .await;
    }

    /// A cancelled store may still have WRITEs under way to the space that is to be released. They must land, and
    /// enter the log, before those of its next owner. A READ on the same link proves the first, and a flush the second.
    async fn await_writes(&self, ObjectSession { session, .. }: &ObjectSession) -> Result<()> {
        self.request.read_frontier_row(session, session.client_slot).await?;
        if self.request.is_logged() && session.has_unflushed() {
            self.request.flush(session).await?;
        }
        Ok(())
    }

    #[boxed]
    pub(super) async fn reconcile(&self) -> Result<()> {
        let state = self.state;
        let mut round = self.await_turn(state.rounds.current.write()).await?;
        // The statement takes the round in between, so it comes after all earlier requests and before all later ones.
        *round += 2;
        state.rounds.in_doubt.store(false, SeqCst);
        let mut guard = ReconcileOnDrop(Some(&state.rounds));
        let statements: Vec<_> =
            state.all().iter().map(|object_session| object_session.statement()).collect();
        if !statements.is_empty() {
            self.request
                .cluster
                .coordinator
                .call(Reconcile { round: *round - 1, statements }, self.request.wait_limit())
                .await?;
        }
        guard.0 = None;
        Ok(())
    }
}

/// Asks for a reconciliation when it is dropped, unless it has been set to `None`.
struct ReconcileOnDrop<'a>(Option<&'a Rounds>);

impl Drop for ReconcileOnDrop<'_> {
    fn drop(&mut self) {
        self.0.inspect(|rounds| rounds.ask_for_reconciliation());
    }
}
