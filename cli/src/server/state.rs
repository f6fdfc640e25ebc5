//! The state that a server's lifecycle shares with its HTTP port, and the trait that each of the three
//! servers implements for them.

use std::sync::OnceLock;

use farleaf_common::{BoxFuture, Error, ErrorKind, Mark, Result};
use tokio::sync::{Notify, watch};

use super::metrics::Kind::{Counter, Gauge};
use super::metrics::Page;

/// A server that has started.
pub trait Role: Send + Sync {
    /// A problem that makes `/ready` fail, such as a failing disk, or `None` if the server is healthy.
    fn trouble(&self) -> Option<Error> {
        None
    }

    /// Writes its own metrics.
    fn write_metrics(&self, page: &mut Page) -> std::fmt::Result;

    /// Completes if the server can no longer serve. [`Self::drain`] then returns the reason.
    fn failed(&self) -> BoxFuture<()> {
        Box::pin(std::future::pending())
    }

    /// Stops serving, and makes all that it has acknowledged durable.
    fn drain(&self) -> BoxFuture<Result<()>>;
}

#[derive(Clone)]
pub enum Phase {
    Starting,
    Serving,
    Draining,
    Drained(Result<()>),
}

/// What the HTTP port sees of a server.
pub struct State {
    pub name: &'static str,
    pub role: OnceLock<Box<dyn Role>>,
    pub phase: watch::Sender<Phase>,
    pub drain_requested: Notify,
}

impl State {
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            role: OnceLock::new(),
            phase: watch::Sender::new(Phase::Starting),
            drain_requested: Notify::new(),
        }
    }

    /// The answer to `/ready`: `Ok`, or the reason why the server should get no work.
    pub fn readiness(&self) -> Result<()> {
        let phase = self.phase.borrow().clone();
        Err(ErrorKind::Unavailable.because(match phase {
            Phase::Serving => return self.role.get().and_then(|role| role.trouble()).map_or(Ok(()), Err),
            Phase::Starting => "starting: it is recovering, or waiting for other servers",
            Phase::Draining => "draining",
            Phase::Drained(outcome) => outcome.map(|()| "drained")?,
        }))
    }

    pub fn write_metrics(&self, page: &mut Page) -> std::fmt::Result {
        page.family(
            Gauge,
            "role",
            "Always 1; the label is the role of this process.",
            "role",
            [(self.name, 1)],
        )?;
        page.family(
            Gauge,
            "release",
            "Always 1; the label is its version.",
            "version",
            [(env!("CARGO_PKG_VERSION"), 1)],
        )?;
        page.metric(Gauge, "ready", "Whether /ready succeeds.", self.readiness().is_ok().into())?;
        let events = Mark::ALL.iter().map(|mark| (mark.name(), mark.count()));
        page.family(
            Counter,
            "events",
            "Rare events in this process, such as splits and repairs.",
            "event",
            events,
        )?;
        self.role.get().map_or(Ok(()), |role| role.write_metrics(page))
    }

    /// Asks the server to drain, and waits until it has. It fails if the server is still starting.
    pub async fn drain(&self) -> Result<()> {
        let mut phases = self.phase.subscribe();
        loop {
            let phase = phases.borrow_and_update().clone();
            match phase {
                Phase::Starting => return self.readiness(),
                Phase::Serving => self.drain_requested.notify_one(),
                Phase::Draining => {}
                Phase::Drained(outcome) => return outcome,
            }
            let _ = phases.changed().await;
        }
    }
}
