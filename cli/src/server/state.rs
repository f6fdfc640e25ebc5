//! Where a server is in its life, and what each role must be able to do.

use std::sync::OnceLock;

use farleaf_common::{BoxFuture, Error, ErrorKind, Mark, Result};
use tokio::sync::{Notify, watch};

use super::metrics::Kind::{Counter, Gauge};
use super::metrics::Page;

/// A server that has started.
pub trait Role: Send + Sync {
    /// Why it should get no work now, if it should not.
    fn trouble(&self) -> Option<Error> {
        None
    }

    /// Writes its own metrics.
    fn measure(&self, page: &mut Page) -> std::fmt::Result;

    /// Ends if it can no longer serve. Its drain then gives the reason.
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
    pub drain_wanted: Notify,
}

impl State {
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            role: OnceLock::new(),
            phase: watch::Sender::new(Phase::Starting),
            drain_wanted: Notify::new(),
        }
    }

    pub fn readiness(&self) -> Result<()> {
        let phase = self.phase.borrow().clone();
        Err(ErrorKind::Unavailable.because(match phase {
            Phase::Serving => return self.role.get().and_then(|role| role.trouble()).map_or(Ok(()), Err),
            Phase::Starting => "starting: it is recovering, or waiting for other servers",
            Phase::Draining => "draining",
            Phase::Drained(outcome) => outcome.map(|()| "drained")?,
        }))
    }

    pub fn measure(&self, page: &mut Page) -> std::fmt::Result {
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
        page.figure(Gauge, "ready", "Whether /ready succeeds.", self.readiness().is_ok().into())?;
        let events = Mark::ALL.iter().map(|mark| (mark.name(), mark.count()));
        page.family(
            Counter,
            "events",
            "Rare events in this process, such as splits and repairs.",
            "event",
            events,
        )?;
        self.role.get().map_or(Ok(()), |role| role.measure(page))
    }

    /// Has the server drain, and waits until it has.
    pub async fn drain(&self) -> Result<()> {
        let mut phases = self.phase.subscribe();
        loop {
            let phase = phases.borrow_and_update().clone();
            match phase {
                Phase::Starting => return self.readiness(),
                Phase::Serving => self.drain_wanted.notify_one(),
                Phase::Draining => {}
                Phase::Drained(outcome) => return outcome,
            }
            let _ = phases.changed().await;
        }
    }
}
