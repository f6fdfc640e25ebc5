//! The durable frontiers that a session has seen, and its one task that asks the server to flush.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use farleaf_common::Result;
use farleaf_common::protocol::memserver::Flush;
use farleaf_layout::{ClientSlot, Stamp};
use tokio::sync::{Notify, watch};

use super::Session;

/// In effect no limit: callers have their own deadlines, and heartbeats detect a dead server.
const FLUSH_LIMIT: Duration = Duration::from_secs(600);

pub struct Frontiers {
    /// For each of the server's rings, the highest position that is known to be durable.
    by_client_slot: Box<[AtomicU64]>,
    /// How many flushes have been asked for. One call to the server answers all that were asked for before it.
    asked: AtomicU64,
    wanted: Notify,
    /// The number of the last flush that has been answered, and its outcome.
    answered: watch::Sender<(u64, Result<()>)>,
}

impl Frontiers {
    /// `floor` is where every ring starts in this run of the server. All stamps below it were recovered from disk.
    pub fn new(client_slots: u16, floor: u64) -> Self {
        Self {
            by_client_slot: (0..client_slots).map(|_| AtomicU64::new(floor)).collect(),
            asked: AtomicU64::new(0),
            wanted: Notify::new(),
            answered: watch::Sender::new((0, Ok(()))),
        }
    }

    /// A slot that this run of the server does not have was used by an earlier run, so all its stamps are durable.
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
    /// Asks the server to sync every record that it can see, and waits for its answer. It returns early if the
    /// frontier passes `until_durable`.
    pub async fn request_flush(&self, until_durable: Option<Stamp>) -> Result<()> {
        let frontiers = &self.frontiers;
        let is_durable = || until_durable.is_some_and(|stamp| frontiers.covers(stamp));
        let (number, mut answers) = (frontiers.ask(), frontiers.answered.subscribe());
        let answer = answers.wait_for(|(answered, _)| *answered >= number || is_durable()).await;
        if is_durable() { Ok(()) } else { answer.map_or(Ok(()), |answer| answer.1.clone()) }
    }

    /// Sends one flush at a time on behalf of all who have asked, until the session ends.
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
        frontiers.answered.send_modify(|answered| *answered = (u64::MAX, Err(self.lost_connection())));
    }
}
