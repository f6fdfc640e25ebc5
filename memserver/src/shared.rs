//! The state that the server's tasks share. All that changes is behind one mutex, which is never held across a wait.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use farleaf_common::protocol::memserver::{SessionId, Status, Usage};
use farleaf_common::{Error, ErrorKind, Result, Runtime, Settings};
use farleaf_fabric::{Host, Memory};
use farleaf_layout::{ClientSlot, Pool, ServerId, ServerMap};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};

use crate::allocator::Allocator;
use crate::maintenance::Maintenance;
use crate::rings::Rings;
use crate::snapshots::Snapshots;

pub struct Shared {
    pub runtime: Arc<dyn Runtime>,
    pub host: Arc<dyn Host>,
    pub cluster: u64,
    pub server: ServerId,
    /// Identifies this run of the server.
    pub incarnation: u64,
    pub settings: Settings,
    pub map: ServerMap,
    pub snapshot_budget_bytes: u64,
    pub state: Mutex<State>,
    /// Wakes the log task before its next poll.
    pub log_wanted: Notify,
    /// Has the next report sent to the coordinator early.
    pub report_wanted: Notify,
    /// Sending on this ends every open session.
    pub end_all_sessions: watch::Sender<()>,
}

pub struct State {
    pub rings: Rings,
    pub allocator: Allocator,
    pub snapshots: Snapshots,
    pub maintenance: Maintenance,
    pub sessions_opened: u64,
    /// The sessions that have not been fenced and repaired yet. Sending on the channel ends a session, and
    /// the channel closes once it has been repaired.
    pub unrepaired: BTreeMap<SessionId, watch::Sender<()>>,
    /// Whether the rings wait to be drained, because the log is over its budget or the disk is full.
    pub is_held_back: bool,
    /// The sessions that can still write, or whose records are not all drained.
    pub live_sessions: BTreeMap<ClientSlot, SessionId>,
    /// Log operations that the server itself has made, for the next frame.
    pub server_ops: Vec<u8>,
    /// The callers of [`Shared::flush`] that wait for the log task.
    pub flushes: Vec<oneshot::Sender<Result<()>>>,
    /// The clients that have written an invalid record. Their sessions are being ended.
    pub rejected: BTreeSet<ClientSlot>,
    /// Set for a clean shutdown, so that the next flush also closes the log.
    pub is_shutting_down: bool,
    /// Set while the disk has no room for the next frame, and no checkpoint can make any.
    pub disk_full: Option<Error>,
    /// The figures that the log task and the reports update. Its `trouble` is only that of checkpoints.
    pub status: Status,
    /// Set once the log has failed. Nothing becomes durable after that.
    pub log_failure: Option<Error>,
    /// Why new sessions are refused.
    pub refusal: Option<Error>,
}

impl State {
    /// Why clients must not write now, if they must not. What they wrote would not become durable.
    pub fn read_only(&self) -> Option<Error> {
        let failing_checkpoints = self.status.trouble.as_ref().filter(|_| self.is_held_back);
        self.log_failure.as_ref().or(self.disk_full.as_ref()).or(failing_checkpoints).cloned()
    }
}

impl Shared {
    pub fn memory(&self) -> &Memory {
        self.host.memory()
    }

    /// Ends once every record that is complete now, and the server's own operations, are durable.
    pub async fn flush(&self) -> Result<()> {
        let (done, flushed) = oneshot::channel();
        self.state.lock().flushes.push(done);
        self.log_wanted.notify_one();
        flushed.await.unwrap_or_else(|_| {
            Err(ErrorKind::Unavailable.because(format_args!("{} has stopped", self.server)))
        })
    }

    /// Ends every session, and refuses new ones with `reason`. Says whether it was serving until now.
    pub fn stop_serving(&self, reason: Error) -> bool {
        let mut state = self.state.lock();
        let was_serving = state.refusal.is_none();
        state.refusal.get_or_insert(reason);
        self.end_all_sessions.send_replace(());
        was_serving
    }

    /// Changes the set of snapshots, publishes the new epochs for writers to READ, and frees the memory that
    /// no snapshot needs any more.
    pub fn change_snapshots<T>(&self, state: &mut State, change: impl FnOnce(&mut Snapshots) -> T) -> T {
        let outcome = change(&mut state.snapshots);
        self.memory().write(self.map.epochs(), &state.snapshots.epochs().to_bytes());
        state.allocator.release_retained(state.snapshots.oldest().unwrap_or(u64::MAX));
        outcome
    }

    /// Closes the oldest snapshot if more than `budget_bytes` are kept for snapshots. Says whether it did.
    pub fn lose_oldest_snapshot(&self, state: &mut State, budget_bytes: u64) -> bool {
        let Some(oldest) = state.snapshots.oldest().filter(|_| state.allocator.retained_bytes > budget_bytes)
        else {
            return false;
        };
        tracing::warn!(epoch = oldest, "a snapshot needs more memory than it may have, and is lost");
        self.change_snapshots(state, |snapshots| snapshots.close(oldest));
        true
    }

    pub fn usage(&self, state: &State) -> Usage {
        let taken = |pool: &Pool| {
            state.allocator.allocated_bytes[pool.index()] + state.allocator.leased_bytes[pool.index()]
        };
        let extent_bytes = taken(&Pool::Extents);
        Usage {
            capacity_bytes: self.map.data_bytes(),
            node_bytes: Pool::ALL.iter().map(taken).sum::<u64>() - extent_bytes,
            extent_bytes,
            newest_snapshot: state.snapshots.epochs().newest_open,
            is_held_back: state.is_held_back,
        }
    }

    pub fn status(&self) -> Status {
        let state = self.state.lock();
        Status {
            capacity_bytes: self.map.data_bytes(),
            pool_bytes: state.allocator.allocated_bytes,
            snapshot_bytes: state.allocator.retained_bytes,
            regions_in_use: state.allocator.regions().len() as u32,
            clients: state.rings.writers() as u32,
            verbs_executed: self.host.verbs_executed(),
            trouble: [&state.refusal, &state.log_failure, &state.disk_full, &state.status.trouble]
                .into_iter()
                .find_map(Clone::clone),
            ..state.status.clone()
        }
    }
}
