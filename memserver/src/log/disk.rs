//! The [`LogSink`] that appends frames to this server's own disk, and decides when to checkpoint.
//!
//! A checkpoint starts when the open segment reaches half of the budget, or a certain age. It runs beside the
//! writers, who wait only if the next segment also reaches half of the budget before it has ended.
//!
//! # A full disk
//!
//! Before a frame is appended, the reserve is grown to what a checkpoint of the whole log can need. When a frame or
//! a checkpoint finds no room, writers wait while a checkpoint runs in the space of the reserve and deletes the
//! log. If the frame still has no room, writes are refused, and the frame is tried again until it fits.
//!
//! Only a write that failed for lack of room is ever repeated. Any other failure of the log is final.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::journal::{Frame, Journal, Reserve, Wal, WriteError};
use farleaf_common::{BoxFuture, Error, Result};
use parking_lot::Mutex;

use super::checkpoint::{self, Mode};
use super::footprint::Footprint;
use super::image::frame_ops;
use super::sink::{Commit, LogSink};
use crate::Options;
use crate::shared::Shared;

/// A data folder that has been recovered, and is ready for new frames.
pub struct OpenFolder {
    journal: Journal,
    appender: Appender,
}

impl OpenFolder {
    /// Opens a new segment after a replay, and logs `first_frame` if there is one. It blocks.
    pub fn start(
        mut journal: Journal,
        footprint: Footprint,
        first_frame: Option<&mut Frame>,
    ) -> Result<Self> {
        let (wal, reserve) = journal.start()?;
        let mut appender = Appender { wal, reserve, footprint };
        appender.adjust_reserve(&mut journal);
        if let Some(frame) = first_frame {
            appender.append(frame)?;
        }
        Ok(Self { journal, appender })
    }
}

/// What is needed to append a frame. It stays usable while a checkpoint has the journal. Its methods block.
struct Appender {
    wal: Wal,
    reserve: Reserve,
    footprint: Footprint,
}

impl Appender {
    fn append(&mut self, frame: &mut Frame) -> Result<(), WriteError> {
        self.footprint.note_frame(frame_ops(frame));
        self.reserve.grow_to(self.footprint.checkpoint_bytes_max())?;
        self.wal.append(frame)
    }

    /// Seals the open segment, unless sealed ones are waiting already.
    fn prepare_checkpoint(&mut self, journal: &mut Journal, mode: Mode) -> Result<(), WriteError> {
        if mode == Mode::LowSpace {
            self.reserve.release();
            journal.remove_spare();
        }
        if journal.sealed_bytes() == 0 {
            journal.rotate(&mut self.wal)?;
            self.footprint.note_rotation();
        }
        Ok(())
    }

    fn adjust_reserve(&mut self, journal: &mut Journal) {
        self.footprint.note_files(&journal.file_sizes(), journal.sealed_bytes() > 0);
        self.reserve.adjust_to(self.footprint.checkpoint_bytes_max());
    }
}

struct RunningCheckpoint {
    mode: Mode,
    outcome: BoxFuture<Result<(), WriteError>>,
}

pub struct DiskLog {
    shared: Arc<Shared>,
    budget_bytes: u64,
    checkpoint_age: Duration,
    /// The mutexes only lend these to blocking jobs, and nobody ever waits for one: each job is awaited before the
    /// next use, and the journal is left alone while a checkpoint runs.
    appender: Arc<Mutex<Appender>>,
    journal: Arc<Mutex<Journal>>,
    checkpoint: Option<RunningCheckpoint>,
    /// The size of the segments that wait for a checkpoint.
    sealed_bytes: u64,
    /// When the next checkpoint is due by age, or may be tried again after a failure.
    next_checkpoint: Duration,
    last_checkpoint_failed: bool,
    /// Whether writers have had to wait for the last checkpoint.
    writers_waited: bool,
    /// Whether the last append, or the last normal checkpoint, found no room.
    needs_room: bool,
}

impl LogSink for DiskLog {
    async fn poll_ready(&mut self) -> Result<bool> {
        self.start_checkpoint_if_due().await?;
        let (open_bytes, is_empty) = self.open_segment();
        let is_over_budget =
            open_bytes >= self.budget_bytes / 2 || self.sealed_bytes >= self.budget_bytes && is_empty;
        // An append would take the space that the reserve has just given up.
        let is_making_room = self.checkpoint.as_ref().is_some_and(|running| running.mode == Mode::LowSpace);
        self.writers_waited |= is_over_budget;
        Ok(!is_over_budget && !is_making_room)
    }

    async fn commit(&mut self, frame: &mut Frame) -> Result<Commit> {
        let (appender, mut owned) = (self.appender.clone(), std::mem::take(frame));
        let append = move || {
            let outcome = appender.lock().append(&mut owned);
            (outcome, owned)
        };
        let outcome;
        (outcome, *frame) = self.shared.runtime.unblock(append).await;
        match outcome {
            Ok(()) => {
                let state = &mut *self.shared.state.lock();
                state.status.syncs += 1;
                if state.disk_full.take().is_some() {
                    tracing::info!("the disk has room again; writes resume");
                }
                self.needs_room = false;
                Ok(Commit::Durable)
            }
            Err(WriteError::Full(error)) => self.make_room(error).await.map(|()| Commit::TryAgain),
            Err(WriteError::Failed(error)) => Err(error),
        }
    }

    fn bytes(&self) -> u64 {
        self.sealed_bytes + self.open_segment().0
    }

    async fn wait(&mut self, wake: impl Future<Output = ()> + Send) {
        let Some(RunningCheckpoint { mode, outcome }) = &mut self.checkpoint else { return wake.await };
        let (mode, outcome) = tokio::select! {
            biased;
            outcome = outcome => (*mode, outcome),
            () = wake => return,
        };
        self.checkpoint = None;
        self.end_checkpoint(mode, outcome).await;
    }

    async fn close(&mut self) {
        let appender = self.appender.clone();
        let close = move || {
            let mut appender = appender.lock();
            appender.wal.sync_length();
            appender.reserve.release();
        };
        self.shared.runtime.unblock(close).await;
    }
}

impl DiskLog {
    pub fn new(shared: Arc<Shared>, options: &Options, OpenFolder { journal, appender }: OpenFolder) -> Self {
        Self {
            shared,
            budget_bytes: options.wal_budget_bytes,
            checkpoint_age: options.checkpoint_age,
            sealed_bytes: journal.sealed_bytes(),
            appender: Arc::new(Mutex::new(appender)),
            journal: Arc::new(Mutex::new(journal)),
            checkpoint: None,
            next_checkpoint: Duration::ZERO,
            last_checkpoint_failed: false,
            writers_waited: false,
            needs_room: false,
        }
    }

    /// The size of the open segment, and whether it has no frames.
    fn open_segment(&self) -> (u64, bool) {
        let wal = &self.appender.lock().wal;
        (wal.bytes(), wal.is_empty())
    }

    /// Writers wait while a checkpoint may yet free some space. Otherwise they are told that the disk is full.
    async fn make_room(&mut self, error: Error) -> Result<()> {
        self.needs_room = true;
        self.start_checkpoint_if_due().await?;
        let disk_full = &mut self.shared.state.lock().disk_full;
        if self.checkpoint.is_none() && disk_full.is_none() {
            tracing::error!(%error, "this server takes no writes until its disk has room");
            *disk_full = Some(error.context(self.shared.server));
        }
        Ok(())
    }

    fn due_checkpoint(&mut self) -> Option<Mode> {
        let (now, (open_bytes, is_empty)) = (self.shared.runtime.now(), self.open_segment());
        let is_time = now >= self.next_checkpoint;
        if self.checkpoint.is_some() || self.last_checkpoint_failed && !is_time {
            return None;
        }
        if self.needs_room && (self.sealed_bytes > 0 || !is_empty || self.journal.lock().has_spare()) {
            return Some(Mode::LowSpace);
        }
        // A checkpoint that failed only to remove old files has left no sealed log, and is repeated all the same.
        let is_due = if self.sealed_bytes > 0 || self.last_checkpoint_failed {
            is_time
        } else if is_empty {
            self.next_checkpoint = now + self.checkpoint_age;
            false
        } else {
            is_time || open_bytes >= self.budget_bytes / 2
        };
        is_due.then_some(Mode::Normal)
    }

    async fn start_checkpoint_if_due(&mut self) -> Result<()> {
        // A normal checkpoint that has no room to begin makes one in the other mode due.
        while let Some(mode) = self.due_checkpoint() {
            let (appender, journal) = (self.appender.clone(), self.journal.clone());
            let prepare = move || appender.lock().prepare_checkpoint(&mut journal.lock(), mode);
            match self.shared.runtime.unblock(prepare).await {
                Ok(()) => self.start_checkpoint(mode),
                Err(WriteError::Failed(error)) => return Err(error),
                full => self.end_checkpoint(mode, full).await,
            }
        }
        Ok(())
    }

    fn start_checkpoint(&mut self, mode: Mode) {
        let (runtime, data_bytes) = (&self.shared.runtime, self.shared.map.data_bytes());
        self.sealed_bytes = self.journal.lock().sealed_bytes();
        self.shared.state.lock().status.is_checkpointing = true;
        let journal = self.journal.clone();
        let job = move || checkpoint::run(&mut journal.lock(), data_bytes, mode);
        // A checkpoint runs at low priority only as long as no writer waits for it.
        let outcome: BoxFuture<_> = if std::mem::take(&mut self.writers_waited) || mode == Mode::LowSpace {
            Box::pin(runtime.unblock(job))
        } else {
            Box::pin(runtime.unblock_low_priority(job))
        };
        self.checkpoint = Some(RunningCheckpoint { mode, outcome });
    }

    async fn end_checkpoint(&mut self, mode: Mode, outcome: Result<(), WriteError>) {
        let (shared, appender, journal) = (&self.shared, self.appender.clone(), self.journal.clone());
        shared.runtime.unblock(move || appender.lock().adjust_reserve(&mut journal.lock())).await;
        self.sealed_bytes = self.journal.lock().sealed_bytes();
        let status = &mut shared.state.lock().status;
        status.is_checkpointing = false;
        // This is no failure yet, since the reserve has not been tried.
        self.needs_room = mode == Mode::Normal && matches!(outcome, Err(WriteError::Full(_)));
        if self.needs_room && (self.sealed_bytes > 0 || !self.appender.lock().wal.is_empty()) {
            return;
        }
        self.last_checkpoint_failed = outcome.is_err();
        let pause = if outcome.is_ok() { self.checkpoint_age } else { shared.settings.lease / 5 };
        self.next_checkpoint = shared.runtime.now() + pause;
        status.trouble = match outcome.map_err(Error::from) {
            Ok(()) => {
                if mode == Mode::LowSpace {
                    tracing::warn!(
                        "the disk is nearly full; a checkpoint has used the reserve to free the log"
                    );
                }
                status.checkpoints += 1;
                None
            }
            Err(error) => {
                tracing::error!(%error, "a checkpoint failed; writes stop when the log reaches its budget");
                status.checkpoint_failures += 1;
                Some(error.context(format_args!("checkpoints are failing on {}", shared.server)))
            }
        };
    }
}
