//! The log's task: drain the rings, sync once for the whole group, publish the frontiers.
//!
//! A ring's space is free only once its records are durable, so a disk that falls behind slows writers
//! down by itself. While the log is over its budget the rings are not drained at all.

mod checkpoint;
mod image;
mod recovery;

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::journal::{Frame, Journal, Wal};
use farleaf_common::{BoxFuture, Error, Mark, Result};
use farleaf_layout::{ClientSlot, Op, Ops};

pub use self::recovery::recover;
use crate::Options;
use crate::rings::Cut;
use crate::shared::{Shared, State};
use crate::snapshots::Snapshots;
use crate::space::Space;

const POLL_WITHOUT_CLIENTS: Duration = Duration::from_secs(1);

/// The data folder, unless a checkpoint has it.
enum Folder {
    Idle(Box<Journal>),
    Checkpointing(BoxFuture<(Box<Journal>, Result<()>)>),
}

struct Store {
    wal: Wal,
    folder: Folder,
    /// The size of the segments that wait for a checkpoint.
    sealed_bytes: u64,
    /// When the next checkpoint is due by age, or may be tried again.
    next_checkpoint: Duration,
}

pub struct Log {
    shared: Arc<Shared>,
    budget_bytes: u64,
    checkpoint_age: Duration,
    /// `None` with durability `none`, and after the disk has failed.
    store: Option<Store>,
    frame: Frame,
    /// Whether writers have had to wait for the last checkpoint.
    was_outrun: bool,
}

impl Log {
    pub fn new(shared: Arc<Shared>, options: &Options, files: Option<(Journal, Wal)>) -> Self {
        let store = files.map(|(journal, wal)| Store {
            wal,
            sealed_bytes: journal.sealed_bytes(),
            folder: Folder::Idle(Box::new(journal)),
            next_checkpoint: Duration::ZERO,
        });
        let Options { wal_budget_bytes: budget_bytes, checkpoint_age, .. } = *options;
        Self { shared, budget_bytes, checkpoint_age, store, frame: Frame::default(), was_outrun: false }
    }

    pub async fn run(mut self) {
        loop {
            if let Err(error) = self.start_checkpoint_if_due().await {
                self.fail(error);
            }
            self.shared.state.lock().is_held_back = self.is_over_budget();
            if self.is_over_budget() {
                self.hold_writers_back();
            } else {
                self.commit_group().await;
            }
            self.rest().await;
        }
    }

    async fn commit_group(&mut self) {
        // Only those who asked before the drain are sure to be covered by it.
        let flushes = std::mem::take(&mut self.shared.state.lock().flushes);
        let cut = self.drain();
        if let Err(error) = self.sync(&cut).await {
            self.fail(error);
        }
        let mut state = self.shared.state.lock();
        let outcome = state.log_failure.clone().map_or(Ok(()), Err);
        if outcome.is_ok() {
            state.rings.publish(self.shared.memory(), &cut);
            state.status.log_lag_bytes = 0;
        }
        state.status.wal_bytes =
            self.store.as_ref().map_or(0, |store| store.sealed_bytes + store.wal.bytes());
        for flush in flushes {
            let _ = flush.send(outcome.clone());
        }
    }

    fn drain(&mut self) -> Cut {
        let (shared, frame, logging) = (&self.shared, &mut self.frame, self.store.is_some());
        let mut state = shared.state.lock();
        let State { rings, space, snapshots, offenders, own_ops, .. } = &mut *state;
        let mut log = |ops: &[u8]| frame.extend(if logging { ops } else { &[] });
        log(&std::mem::take(own_ops));
        let cut = rings.drain(shared.memory(), |client_slot, ops| {
            if account(space, snapshots, client_slot, Ops::new(ops, shared.map.data_bytes())) {
                log(ops);
            } else if !offenders.contains(&client_slot) {
                tracing::error!(
                    ?client_slot,
                    "a client wrote a record that is out of bounds; it is left out of the log"
                );
                offenders.push(client_slot);
            }
        });
        while shared.lose_oldest_snapshot(&mut state, shared.snapshot_budget_bytes) {}
        state.status.log_lag_bytes += self.frame.payload().len() as u64;
        cut
    }

    async fn sync(&mut self, cut: &Cut) -> Result<()> {
        let Some(mut store) = self.store.take_if(|_| !self.frame.payload().is_empty()) else { return Ok(()) };
        let mut frame = std::mem::take(&mut self.frame);
        image::end_frame(&mut frame, cut.end());
        let mut wal = store.wal;
        let append = move || wal.append(&mut frame).map(|()| (wal, frame));
        (store.wal, self.frame) = self.shared.runtime.unblock(append).await?;
        self.store = Some(store);
        self.shared.state.lock().status.syncs += 1;
        Ok(())
    }

    /// Nothing can be acknowledged any more. Clients reconnect, and learn that they can only read.
    fn fail(&mut self, error: Error) {
        tracing::error!(%error, "the log has failed; this server takes no more writes");
        self.store = None;
        self.shared.state.lock().log_failure = Some(error.context(self.shared.server));
        self.shared.evictions.send_replace(());
    }

    fn is_over_budget(&self) -> bool {
        self.store.as_ref().is_some_and(|store| {
            store.sealed_bytes >= self.budget_bytes && store.wal.is_empty()
                || store.wal.bytes() >= self.budget_bytes / 2
        })
    }

    /// Writers wait for a checkpoint that is only slow, but not for one that fails.
    fn hold_writers_back(&mut self) {
        Mark::Backpressure.hit();
        self.was_outrun = true;
        let mut state = self.shared.state.lock();
        if let Some(error) = state.status.trouble.clone() {
            state.flushes.drain(..).for_each(|flush| drop(flush.send(Err(error.clone()))));
        }
    }

    async fn start_checkpoint_if_due(&mut self) -> Result<()> {
        let (runtime, data_bytes) = (&self.shared.runtime, self.shared.map.data_bytes());
        let now = runtime.now();
        // One that failed only in clearing up has left no sealed log, and must be tried again all the same.
        let has_failed = self.shared.state.lock().status.trouble.is_some();
        let is_due = |store: &mut Store| match store.folder {
            Folder::Checkpointing(_) => false,
            Folder::Idle(_) if store.sealed_bytes > 0 || has_failed => now >= store.next_checkpoint,
            Folder::Idle(_) if store.wal.is_empty() => {
                store.next_checkpoint = now + self.checkpoint_age;
                false
            }
            Folder::Idle(_) => now >= store.next_checkpoint || store.wal.bytes() >= self.budget_bytes / 2,
        };
        let Some(Store { mut wal, folder: Folder::Idle(mut journal), sealed_bytes, .. }) =
            self.store.take_if(is_due)
        else {
            return Ok(());
        };
        if sealed_bytes == 0 {
            (journal, wal) =
                runtime.unblock(move || journal.rotate(&mut wal).map(|()| (journal, wal))).await?;
        }
        let sealed_bytes = journal.sealed_bytes();
        self.shared.state.lock().status.is_checkpointing = true;
        let job = move || {
            let outcome = checkpoint::run(&mut journal, data_bytes);
            (journal, outcome)
        };
        // It gives way to other work only while it keeps up with the log.
        let folder = Folder::Checkpointing(match std::mem::take(&mut self.was_outrun) {
            true => Box::pin(runtime.unblock(job)),
            false => Box::pin(runtime.unblock_humbly(job)),
        });
        self.store = Some(Store { wal, folder, sealed_bytes, next_checkpoint: now });
        Ok(())
    }

    /// Sleeps until the next poll, until a client asks, or until a checkpoint ends.
    async fn rest(&mut self) {
        let shared = &self.shared;
        let has_clients = shared.state.lock().rings.writers() > 0;
        let poll = if has_clients { shared.settings.flush_interval } else { POLL_WITHOUT_CLIENTS };
        let woken = shared.runtime.within(poll, shared.log_wanted.notified());
        let Some(Store { folder: Folder::Checkpointing(checkpoint), .. }) = &mut self.store else {
            woken.await;
            return;
        };
        let (journal, outcome) = tokio::select! {
            biased;
            ended = checkpoint => ended,
            _ = woken => return,
        };
        let wait = if outcome.is_ok() { self.checkpoint_age } else { shared.settings.lease / 5 };
        if let Some(store) = &mut self.store {
            store.next_checkpoint = shared.runtime.now() + wait;
            store.sealed_bytes = journal.sealed_bytes();
            store.folder = Folder::Idle(journal);
        }
        let status = &mut shared.state.lock().status;
        status.is_checkpointing = false;
        match &outcome {
            Ok(()) => status.checkpoints += 1,
            Err(error) => {
                tracing::error!(%error, "a checkpoint failed; writes stop when the log reaches its budget");
                status.checkpoint_failures += 1;
            }
        }
        status.trouble = outcome
            .err()
            .map(|error| error.context(format_args!("checkpoints are failing on {}", shared.server)));
    }
}

/// Tells the allocator what a record does. False, with nothing done, if the record makes no sense.
fn account(space: &mut Space, snapshots: &Snapshots, client_slot: ClientSlot, ops: Ops<'_>) -> bool {
    let mut allocates = false;
    for op in ops.clone() {
        match op {
            Ok(Op::Locked { .. } | Op::Write { .. } | Op::Zero { .. }) => {}
            Ok(Op::Claim(allocation)) if !space.may_claim(client_slot, &allocation) => return false,
            Ok(Op::Claim(_) | Op::Free { .. } | Op::Retain { .. }) => allocates = true,
            Ok(Op::Release { .. }) | Err(_) => return false,
        }
    }
    for op in ops.flatten().take_while(|_| allocates) {
        match op {
            Op::Claim(allocation) => space.claim(client_slot, allocation),
            Op::Free { offset, generation } => space.free(offset, generation, snapshots.newest()),
            Op::Retain { offset, until } => {
                space.retain(
                    client_slot,
                    offset,
                    Some(until).filter(|&until| snapshots.oldest().is_some_and(|oldest| oldest <= until)),
                );
            }
            _ => {}
        }
    }
    true
}
