//! One call in progress: its deadline, its retries, and its round trips.
//!
//! Every step in this crate keeps one rule: if it fails with `Unavailable`, it has changed nothing that a user can
//! see. So a caller may always run it again, which is what [`retry!`] does.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Deadline, Error, ErrorKind, Result, Runtime, Settings};
use farleaf_fabric::{Batch, InFlight, Role};
use farleaf_layout::{Geometry, ServerId};
use futures_util::future::try_join_all;

use super::tasks::RunToCompletion;
use super::{Cluster, Deferred, Session};
use crate::metrics::{Meter, Operation, RunningOperation};

/// Evaluates a step again, with backoff, for as long as it fails with `Unavailable` and the request has time.
macro_rules! retry {
    ($request:expr, $step:expr) => {
        loop {
            match $step {
                Ok(done) => break Ok(done),
                Err(error) => {
                    if let Err(error) = $request.backoff(error).await {
                        break Err(error);
                    }
                }
            }
        }
    };
}
pub(crate) use retry;

/// The context of one call. It only borrows, so that making one costs nothing.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub deadline: &'a Deadline,
    /// Where the caller wants this call's round trips counted, if anywhere.
    pub meter: Option<&'a Arc<Meter>>,
    /// If set, waits for a disk that only the caller's answer needs are noted here and not done.
    pub deferred: Option<&'a Deferred>,
}

/// A [`Request`] that borrows nothing, so that it can move into a background task.
pub struct OwnedRequest {
    cluster: Arc<Cluster>,
    deadline: Deadline,
    meter: Option<Arc<Meter>>,
}

impl OwnedRequest {
    /// A request with the client's whole timeout.
    pub fn new(cluster: &Arc<Cluster>, meter: Option<&Arc<Meter>>) -> Self {
        Self {
            cluster: cluster.clone(),
            deadline: Deadline::new(cluster.options.timeout),
            meter: meter.cloned(),
        }
    }

    /// A request whose cost is charged to no caller's meter.
    pub fn background(cluster: &Arc<Cluster>) -> Self {
        Self::new(cluster, None)
    }

    pub fn request(&self) -> Request<'_> {
        Request {
            cluster: &self.cluster,
            deadline: &self.deadline,
            meter: self.meter.as_ref(),
            deferred: None,
        }
    }
}

impl<'a> Request<'a> {
    /// A request with the same meter, and a full timeout of its own.
    pub fn fork(&self) -> OwnedRequest {
        OwnedRequest::new(self.cluster, self.meter)
    }

    /// A request with the same meter, and this much time.
    pub fn fork_for(&self, timeout: Duration) -> OwnedRequest {
        OwnedRequest { deadline: Deadline::new(timeout), ..self.fork() }
    }

    #[inline]
    pub fn settings(&self) -> &'a Settings {
        &self.cluster.settings
    }

    #[inline]
    pub fn geometry(&self) -> &'a Geometry {
        &self.cluster.settings.geometry
    }

    pub fn runtime(&self) -> &'a (dyn Runtime + 'static) {
        &*self.cluster.runtime
    }

    /// Whether there is a time, in milliseconds since 1970, and this client's clock has reached it.
    #[inline]
    pub fn has_passed(&self, wall_ms: Option<u64>) -> bool {
        wall_ms.is_some_and(|wall_ms| wall_ms <= self.runtime().wall_ms())
    }

    /// How long one wait may take. Even the last attempt gets long enough to find out why it fails.
    pub fn wait_limit(&self) -> Duration {
        self.deadline.remaining(self.runtime()).max(self.cluster.options.timeout / 20)
    }

    /// Pauses if `error` is `Unavailable` and there is time for another attempt. Otherwise returns it.
    #[boxed]
    pub async fn backoff(&self, error: Error) -> Result<()> {
        self.deadline.back_off(self.runtime(), error).await
    }

    /// Backs off. Once the time is up, it fails with an error that says what was being waited for.
    #[boxed]
    pub async fn pause(&self, waiting_for: &(dyn Display + Sync)) -> Result<()> {
        if self.deadline.pause(self.runtime()).await { Ok(()) } else { Err(self.timed_out(waiting_for)) }
    }

    /// Fails if the time is up. It bounds a loop that has no reason to pause.
    pub fn check_deadline(&self, waiting_for: &dyn Display) -> Result<()> {
        if self.deadline.remaining(self.runtime()).is_zero() {
            Err(self.timed_out(waiting_for))
        } else {
            Ok(())
        }
    }

    pub fn timed_out(&self, waiting_for: &dyn Display) -> Error {
        let timeout = self.cluster.options.timeout;
        ErrorKind::Unavailable.because(format_args!("timed out after {timeout:?}, waiting for {waiting_for}"))
    }

    /// The session with `server`, which is opened if need be.
    pub async fn session(&self, server: ServerId) -> Result<Arc<Session>> {
        match self.cluster.session(server) {
            Some(session) => Ok(session),
            None => self.cluster.connect(server, self.wait_limit()).await,
        }
    }

    /// A session with every server that is a member now.
    #[boxed]
    pub async fn all_sessions(&self) -> Result<Vec<Arc<Session>>> {
        self.cluster.refresh_members(self.wait_limit()).await?;
        try_join_all(self.cluster.servers().map(|server| self.session(server))).await
    }

    /// An empty batch, with a registered buffer from the pool.
    #[inline]
    pub fn buffer(&self, role: Role) -> Result<Batch> {
        self.cluster.fabric.buffers().borrow(role).map_err(|error| ErrorKind::Setup.because(error))
    }

    /// Posts a batch and waits for it. It comes back with its buffer filled and its list of verbs emptied.
    pub async fn round_trip(&self, session: &Session, batch: Batch) -> Result<Batch> {
        self.count(&batch);
        let mut batch = InFlight::post(&*session.link, batch)
            .await
            .map_err(|error| session.close_after(&error, ErrorKind::Unavailable))?;
        batch.clear();
        Ok(batch)
    }

    /// Adds the cost of a batch that is about to be posted to the client's metrics and the caller's meter.
    #[inline]
    pub fn count(&self, batch: &Batch) {
        self.cluster.counters.count(batch);
        self.meter.inspect(|meter| meter.count(batch));
    }

    /// Begins one of the operations that users see in the client's metrics.
    #[inline]
    pub fn begin(&self, operation: Operation) -> RunningOperation<'a> {
        self.cluster.counters.begin(operation, self.runtime())
    }

    /// Notes that `error` may have leaked memory or left a step unfinished. The next heartbeat tells a server,
    /// which has some client run a sweep.
    #[cold]
    pub fn ask_for_sweep(&self, error: &Error) {
        tracing::debug!(%error, "something is left to the sweep");
        self.cluster.wants_sweep.store(true, Ordering::Relaxed);
    }

    /// Runs `task` in the background. Closing the client waits for it.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.cluster.tasks.spawn(self.runtime(), task);
    }

    /// Runs `work` in the caller's task, but finishes it in the background if the caller drops it or stops polling.
    pub fn run_to_completion<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> RunToCompletion<'a, T> {
        self.cluster.tasks.run_to_completion(&*self.cluster.runtime, Box::pin(work))
    }
}
