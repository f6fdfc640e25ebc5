//! The log task, which commits the clients' records in groups.
//!
//! Each round drains all rings into one frame, has a [`LogSink`] make that frame durable, and only then publishes the
//! rings' new frontiers and answers the flushes that were waiting.
//!
//! A ring's space is free only once its records are durable, so a disk that falls behind slows writers down by
//! itself. While the log can take no frame, the rings are not drained at all.

mod checkpoint;
mod disk;
mod drain;
mod footprint;
mod image;
mod recovery;
mod sink;

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::journal::Frame;
use farleaf_common::{Error, Mark, Result};

pub use self::disk::DiskLog;
pub use self::recovery::{accept_loss, recover};
use self::sink::{Commit, LogSink};
use crate::rings::DrainedPositions;
use crate::shared::Shared;

const POLL_WITHOUT_CLIENTS: Duration = Duration::from_secs(1);

pub struct Log<S> {
    shared: Arc<Shared>,
    /// `None` with durability `none`, and after the log has failed.
    sink: Option<S>,
    frame: Frame,
    /// How far the rings were drained into `frame`, until that is durable.
    uncommitted: Option<DrainedPositions>,
}

impl<S: LogSink> Log<S> {
    pub fn new(shared: Arc<Shared>, sink: Option<S>) -> Self {
        Self { shared, sink, frame: Frame::default(), uncommitted: None }
    }

    pub async fn run(mut self) {
        loop {
            match self.commit_group().await {
                Ok(true) => {}
                Ok(false) => self.hold_writers_back(),
                Err(error) => {
                    self.fail(error);
                    continue;
                }
            }
            self.wait().await;
        }
    }

    /// One round. False if the log can take no frame for now.
    async fn commit_group(&mut self) -> Result<bool> {
        let is_ready = match &mut self.sink {
            Some(sink) => sink.poll_ready().await?,
            None => true,
        };
        if !is_ready || !self.commit_frame().await? {
            return Ok(false);
        }
        // Only the flushes that were asked for before the drain are sure to be covered by it.
        let (covered, is_shutting_down) = {
            let mut state = self.shared.state.lock();
            state.is_held_back = false;
            (state.flushes.len(), state.is_shutting_down)
        };
        self.fill_frame()?;
        if !self.commit_frame().await? {
            return Ok(false);
        }
        if let Some(sink) = self.sink.as_mut().filter(|_| is_shutting_down && covered > 0) {
            sink.close().await;
        }
        let mut state = self.shared.state.lock();
        state.status.wal_bytes = self.sink.as_ref().map_or(0, S::bytes);
        let outcome = state.log_failure.clone().map_or(Ok(()), Err);
        state.flushes.drain(..covered).for_each(|flush| drop(flush.send(outcome.clone())));
        Ok(true)
    }

    fn fill_frame(&mut self) -> Result<()> {
        let drained = drain::drain(&self.shared, self.sink.is_some().then_some(&mut self.frame))?;
        if !self.frame.payload().is_empty() {
            self.shared.state.lock().status.log_lag_bytes = self.frame.payload().len() as u64;
            image::end_frame(&mut self.frame, drained.end());
        }
        self.uncommitted = Some(drained);
        Ok(())
    }

    /// Makes what has been drained durable, and publishes that. False if it has to be tried again.
    async fn commit_frame(&mut self) -> Result<bool> {
        if let Some(sink) = self.sink.as_mut().filter(|_| !self.frame.payload().is_empty())
            && sink.commit(&mut self.frame).await? == Commit::TryAgain
        {
            return Ok(false);
        }
        if let Some(drained) = self.uncommitted.take() {
            let mut state = self.shared.state.lock();
            if state.log_failure.is_none() {
                state.rings.publish(self.shared.memory(), &drained);
                state.status.log_lag_bytes = 0;
            }
        }
        Ok(true)
    }

    /// Writers wait for a checkpoint that is only slow. If the wait has no end in sight, their flushes fail.
    fn hold_writers_back(&mut self) {
        Mark::Backpressure.hit();
        let mut state = self.shared.state.lock();
        state.is_held_back = true;
        if let Some(error) = state.read_only() {
            state.flushes.drain(..).for_each(|flush| drop(flush.send(Err(error.clone()))));
        }
    }

    /// Stops the log for good. Every session is ended, so that clients reconnect and learn that they can only read.
    fn fail(&mut self, error: Error) {
        tracing::error!(%error, "the log has failed; this server takes no more writes");
        (self.sink, self.frame, self.uncommitted) = (None, Frame::default(), None);
        self.shared.state.lock().log_failure = Some(error.context(self.shared.server));
        self.shared.end_all_sessions.send_replace(());
    }

    /// Sleeps until the next poll, until somebody asks for a flush, or until the sink has news.
    async fn wait(&mut self) {
        let shared = &self.shared;
        let has_clients = shared.state.lock().rings.writers() > 0;
        let poll = if has_clients { shared.settings.flush_interval } else { POLL_WITHOUT_CLIENTS };
        let wake = async { _ = shared.runtime.within(poll, shared.log_wanted.notified()).await };
        match &mut self.sink {
            Some(sink) => sink.wait(wake).await,
            None => wake.await,
        }
    }
}
