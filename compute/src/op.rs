//! One call in progress: its tree, its deadline, and the steps that all tree code is made of.
//!
//! A step that fails with `Unavailable` has changed nothing that a user can see, so callers may start
//! again from the top; see [`persist`]. Only [`Op::commit_visible`] can leave an outcome unknown.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Deadline, Error, ErrorKind, Mark, Result, Runtime};
use farleaf_fabric::{Batch, InFlight, Role};
use farleaf_layout::{Geometry, RecordWriter, ServerId, Stamp, TreeId, Value};
use futures_util::future::try_join_all;

use crate::cluster::Cluster;
use crate::finish::Finish;
use crate::metrics::{Begun, Operation};
use crate::session::Session;
use crate::{Deferred, Meter};

/// Evaluates a step again for as long as it is unavailable and the deadline allows.
macro_rules! persist {
    ($op:expr, $step:expr) => {
        loop {
            match $step {
                Ok(done) => break Ok(done),
                Err(error) => {
                    if let Err(error) = $op.endure(error).await {
                        break Err(error);
                    }
                }
            }
        }
    };
}
pub(crate) use persist;

/// Everything that an [`Op`] borrows, in a form that a task can own.
pub struct Call {
    cluster: Arc<Cluster>,
    tree: TreeRef,
    deadline: Deadline,
    meter: Option<Arc<Meter>>,
}

impl Call {
    pub fn new(cluster: &Arc<Cluster>, tree: TreeRef, meter: Option<&Arc<Meter>>) -> Self {
        Self {
            cluster: cluster.clone(),
            tree,
            deadline: Deadline::new(cluster.options.timeout),
            meter: meter.cloned(),
        }
    }

    /// A call on the default bucket that no user is charged for.
    pub fn background(cluster: &Arc<Cluster>) -> Self {
        Self::new(cluster, cluster.built_in(TreeId::DEFAULT), None)
    }

    pub fn op(&self) -> Op<'_> {
        Op {
            cluster: &self.cluster,
            tree: self.tree,
            deadline: &self.deadline,
            meter: self.meter.as_ref(),
            deferred: None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Op<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub tree: TreeRef,
    pub deadline: &'a Deadline,
    pub meter: Option<&'a Arc<Meter>>,
    /// Takes the waits that only the caller's answer needs.
    pub deferred: Option<&'a Deferred>,
}

impl<'a> Op<'a> {
    /// The same call, on another tree.
    pub fn on(self, tree: TreeRef) -> Self {
        Self { tree, ..self }
    }

    /// A call on the same tree, with a deadline of its own.
    pub fn fork(&self) -> Call {
        Call::new(self.cluster, self.tree, self.meter)
    }

    /// A call on the same tree, with this much time.
    pub fn fork_for(&self, allowance: Duration) -> Call {
        Call { deadline: Deadline::new(allowance), ..self.fork() }
    }

    #[inline]
    pub fn geometry(&self) -> &'a Geometry {
        &self.cluster.settings.geometry
    }

    pub fn runtime(&self) -> &'a (dyn Runtime + 'static) {
        &*self.cluster.runtime
    }

    /// Whether a deadline had passed by `now_ms`, or by now if that is not given.
    #[inline]
    pub fn is_past(&self, expires_ms: Option<u64>, now_ms: Option<u64>) -> bool {
        expires_ms.is_some_and(|expires_ms| expires_ms <= now_ms.unwrap_or_else(|| self.runtime().wall_ms()))
    }

    #[inline]
    pub fn has_expired(&self, value: &Value<'_>) -> bool {
        self.is_past(value.expires_ms, None)
    }

    /// How long one wait may take. Even the last try gets long enough to learn why it fails.
    pub fn limit(&self) -> Duration {
        self.deadline.remaining(self.runtime()).max(self.cluster.options.timeout / 20)
    }

    #[boxed]
    pub async fn endure(&self, error: Error) -> Result<()> {
        self.deadline.back_off(self.runtime(), error).await
    }

    /// Backs off, or fails with what was being waited for.
    #[boxed]
    pub async fn pause(&self, waiting_for: &(dyn Display + Sync)) -> Result<()> {
        if self.deadline.pause(self.runtime()).await { Ok(()) } else { Err(self.timed_out(waiting_for)) }
    }

    /// Bounds a loop that makes progress without pausing.
    pub fn expect_time(&self, waiting_for: &dyn Display) -> Result<()> {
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

    pub async fn session(&self, server: ServerId) -> Result<Arc<Session>> {
        match self.cluster.session(server) {
            Some(session) => Ok(session),
            None => self.cluster.connect(server, self.limit()).await,
        }
    }

    /// A session with every server that is a member now.
    #[boxed]
    pub async fn all_sessions(&self) -> Result<Vec<Arc<Session>>> {
        self.cluster.refresh_members(self.limit()).await?;
        try_join_all(self.cluster.servers().map(|server| self.session(server))).await
    }

    #[inline]
    pub fn buffer(&self, role: Role) -> Result<Batch> {
        self.cluster.fabric.buffers().borrow(role).map_err(|error| ErrorKind::Setup.because(error))
    }

    /// Begins one of the operations that users see in the client's metrics.
    #[inline]
    pub fn begin(&self, operation: Operation) -> Begun<'a> {
        self.cluster.tallies.begin(operation, self.runtime())
    }

    /// Notes the cost of a batch that is about to be posted.
    #[inline]
    pub fn count(&self, batch: &Batch) {
        self.cluster.tallies.count(batch);
        self.meter.inspect(|meter| meter.count(batch));
    }

    /// One round trip. The batch comes back without its verbs.
    pub async fn run(&self, session: &Session, batch: Batch) -> Result<Batch> {
        self.count(&batch);
        let mut batch = InFlight::post(&*session.link, batch)
            .await
            .map_err(|error| session.broken(&error, ErrorKind::Unavailable))?;
        batch.clear();
        Ok(batch)
    }

    /// Logs and applies a record that users cannot see the effect of.
    pub async fn commit(
        &self,
        session: &Session,
        bytes_max: usize,
        mut build: impl FnMut(&mut RecordWriter<'_>),
    ) -> Result<Stamp> {
        let build = |record: &mut RecordWriter<'_>| {
            build(record);
            true
        };
        let stamp = self.post(session, bytes_max, ErrorKind::Unavailable, build).await?;
        Ok(stamp.unwrap_or(Stamp::ORIGIN))
    }

    /// Logs and applies a record that changes what keys hold, unless `build` declines.
    #[inline]
    pub fn commit_visible(
        &self,
        session: &Session,
        build: impl FnMut(&mut RecordWriter<'_>) -> bool,
    ) -> impl Future<Output = Result<Option<Stamp>>> {
        self.post(session, self.geometry().record_bytes_max(), ErrorKind::OutcomeUnknown, build)
    }

    async fn post(
        &self,
        session: &Session,
        bytes_max: usize,
        if_lost: ErrorKind,
        mut build: impl FnMut(&mut RecordWriter<'_>) -> bool,
    ) -> Result<Option<Stamp>> {
        session.expect_writable()?;
        let mut batch = self.buffer(if bytes_max <= self.geometry().record_bytes_max() {
            Role::Record
        } else {
            Role::Bulk
        })?;
        loop {
            batch = match session.post_record(batch, bytes_max, |batch| self.count(batch), &mut build) {
                Err(batch) => batch,
                Ok(None) => return Ok(None),
                Ok(Some((stamp, posted))) => {
                    let kind = |maybe_applied| if maybe_applied { if_lost } else { ErrorKind::Unavailable };
                    return posted
                        .await
                        .map(|_| Some(stamp))
                        .map_err(|error| session.broken(&error, kind(error.maybe_applied)));
                }
            };
            self.await_room(session, bytes_max).await?;
        }
    }

    /// Waits for room in the ring. Writers do so before they lock, so that few wait with a lock held.
    pub async fn await_room(&self, session: &Session, bytes: usize) -> Result<()> {
        while !session.has_room(bytes) {
            Mark::RingFull.hit();
            self.expect_time(&"room in the log")?;
            self.request_flush(session, None).await?;
        }
        Ok(())
    }

    /// Notes that a failure may have left memory or a step undone, so that some client sweeps.
    #[cold]
    pub fn leave_to_sweep(&self, error: &Error) {
        tracing::debug!(%error, "something is left to the sweep");
        self.cluster.wants_sweep.store(true, Ordering::Relaxed);
    }

    /// Runs `task` in the background. Closing the client waits for it.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.cluster.finisher.spawn(self.runtime(), task);
    }

    /// Runs `work` here, but to its end in the background if the caller drops it or stops polling it.
    pub fn finish<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> Finish<'a, T> {
        self.cluster.finisher.finish(&*self.cluster.runtime, Box::pin(work))
    }
}
