//! What a session knows to be durable, and its one task that asks the server for more.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use farleaf_common::protocol::memserver::Flush;
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{ClientSlot, Stamp};
use tokio::sync::{Notify, watch};

use super::Session;

/// Callers have their own deadlines, and heartbeats notice a dead server.
const FLUSH_LIMIT: Duration = Duration::from_secs(600);

pub struct Frontiers {
    by_client_slot: Box<[AtomicU64]>,
    /// How many flushes have been asked for. One call to the server answers all that came before it.
    asked: AtomicU64,
    wanted: Notify,
    answered: watch::Sender<(u64, Result<()>)>,
}

impl Frontiers {
    pub fn new(client_slots: u16, floor: u64) -> Self {
        Self {
            by_client_slot: (0..client_slots).map(|_| AtomicU64::new(floor)).collect(),
            asked: AtomicU64::new(0),
            wanted: Notify::new(),
            answered: watch::Sender::new((0, Ok(()))),
        }
    }

    /// A client slot that this run of the server does not have belongs to an earlier run.
    #[inline]
    pub fn get(&self, client_slot: ClientSlot) -> u64 {
        self.by_client_slot
            .get(client_slot.index())
            .map_or(u64::MAX, |frontier| frontier.load(Ordering::Acquire))
    }

    #[inline]
    pub fn covers(&self, stamp: Stamp) -> bool {
        stamp.position() < self.get(stamp.client_slot())
    }

    pub fn advance(&self, client_slot: ClientSlot, frontier: u64) {
        if let Some(known) = self.by_client_slot.get(client_slot.index()) {
            known.fetch_max(frontier, Ordering::AcqRel);
        }
    }

    /// Asks for a flush without waiting for it, and returns its number.
    pub fn ask(&self) -> u64 {
        let number = self.asked.fetch_add(1, Ordering::SeqCst) + 1;
        self.wanted.notify_one();
        number
    }
}

impl Session {
    /// Waits until every record that is complete on the server now is durable, or just until `enough` is.
    pub async fn flush(&self, enough: Option<Stamp>) -> Result<()> {
        let frontiers = &self.frontiers;
        let is_enough = || enough.is_some_and(|stamp| frontiers.covers(stamp));
        let (number, mut answers) = (frontiers.ask(), frontiers.answered.subscribe());
        let answer = answers.wait_for(|(answered, _)| *answered >= number || is_enough()).await;
        if is_enough() { Ok(()) } else { answer.map_or(Ok(()), |answer| answer.1.clone()) }
    }

    pub(super) async fn serve_flushes(self: Arc<Self>) {
        let frontiers = &self.frontiers;
        let serve = async {
            loop {
                frontiers.wanted.notified().await;
                let asked = frontiers.asked.load(Ordering::SeqCst);
                if asked > frontiers.answered.borrow().0 {
                    let outcome = self
                        .caller
                        .call(Flush, FLUSH_LIMIT)
                        .await
                        .map(|frontier| frontiers.advance(self.client_slot, frontier));
                    frontiers.answered.send_modify(|answered| *answered = (asked, outcome));
                }
            }
        };
        tokio::select! {
            biased;
            () = self.caller.closed() => self.close(),
            () = serve => {}
        }
        let closed =
            ErrorKind::Unavailable.because(format_args!("lost the connection to {}", self.caller.peer()));
        frontiers.answered.send_modify(|answered| *answered = (u64::MAX, Err(closed)));
    }
}
