//! A client's view of the cluster: its members, and the current session with each.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::{ArcSwapOption, Guard};
use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::{self, Describe, Member, TreeRef};
use farleaf_common::protocol::memserver::SessionId;
use farleaf_common::{Error, ErrorKind, FabricKind, Mark, Result, Runtime, Settings};
use farleaf_fabric::Fabric;
use farleaf_layout::{NodeRef, SERVERS_MAX, ServerId, TreeId};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use super::Session;
use super::tasks::Tasks;
use crate::metrics::Counters;
use crate::options::Options;

pub struct Cluster {
    pub runtime: Arc<dyn Runtime>,
    pub fabric: Arc<dyn Fabric>,
    pub id: u64,
    pub settings: Settings,
    pub options: Options,
    pub coordinator: CoordinatorClient,
    pub counters: Counters,
    /// Whether round trips cost enough to be worth saving, by batching writes and reading ahead in scans.
    pub prefers_batching: bool,
    pub tasks: Tasks,
    /// Set when something has been left for the sweep, until a heartbeat has told a server.
    pub wants_sweep: AtomicBool,
    pub closed: watch::Sender<bool>,
    members: Mutex<Vec<Member>>,
    /// Indexed by server id.
    servers: Box<[Server]>,
    /// Hands each new session to the background task that sends its heartbeats.
    opened: mpsc::UnboundedSender<Arc<Session>>,
}

#[derive(Default)]
struct Server {
    session: ArcSwapOption<Session>,
    /// Held while a session is being opened, so that concurrent callers share one.
    connecting: tokio::sync::Mutex<()>,
    /// The earliest run of the server in which a session ended before its writes were known to be durable.
    unflushed_in: Mutex<Option<u64>>,
}

impl Cluster {
    pub fn new(
        runtime: Arc<dyn Runtime>,
        fabric: Arc<dyn Fabric>,
        coordinator: CoordinatorClient,
        described: coordinator::Cluster,
        options: Options,
        opened: mpsc::UnboundedSender<Arc<Session>>,
    ) -> Self {
        Self {
            runtime,
            fabric,
            id: described.id,
            settings: described.settings,
            prefers_batching: options.gathers_on_shm
                || options.fabric.unwrap_or(described.settings.fabric) != FabricKind::Shm,
            options,
            coordinator,
            counters: Counters::default(),
            tasks: Tasks::default(),
            wants_sweep: AtomicBool::new(false),
            closed: watch::Sender::new(false),
            members: Mutex::new(described.members),
            servers: (0..SERVERS_MAX).map(|_| Server::default()).collect(),
            opened,
        }
    }

    pub fn fabric_kind(&self) -> FabricKind {
        self.options.fabric.unwrap_or(self.settings.fabric)
    }

    /// A tree that every cluster has, whose root is at a fixed address.
    pub fn built_in_tree(&self, id: TreeId) -> TreeRef {
        TreeRef { id, root: NodeRef::built_in_root(self.id, id) }
    }

    /// The servers that were members at the last refresh.
    pub fn servers(&self) -> impl ExactSizeIterator<Item = ServerId> + use<> {
        (0..self.members.lock().len() as u16).map(ServerId)
    }

    #[boxed]
    pub async fn refresh_members(&self, limit: Duration) -> Result<()> {
        let members = self.coordinator.call(Describe, limit).await?.members;
        let mut known = self.members.lock();
        // Replies can overtake each other, and members never leave.
        if members.len() >= known.len() {
            *known = members;
        }
        Ok(())
    }

    /// The session with `server`, if one is open.
    #[inline]
    pub fn session(&self, server: ServerId) -> Option<Arc<Session>> {
        self.servers[server.index()].session.load_full().filter(|session| !session.is_closed())
    }

    /// The latest session with `server`, open or not. Unlike [`Self::session`], it does not touch a reference count
    /// that all threads share.
    #[inline]
    pub fn latest_session(&self, server: ServerId) -> Guard<Option<Arc<Session>>> {
        self.servers[server.index()].session.load()
    }

    /// The sessions that are open now.
    pub fn sessions(&self) -> impl Iterator<Item = Arc<Session>> {
        self.servers().filter_map(|server| self.session(server))
    }

    /// Opens a session with `server`, unless another task has done so meanwhile.
    #[boxed]
    pub async fn connect(&self, server: ServerId, limit: Duration) -> Result<Arc<Session>> {
        self.runtime
            .within(limit, self.connect_one_at_a_time(server, limit))
            .await
            .ok_or_else(|| self.no_answer_from(server))?
    }

    pub fn no_answer_from(&self, server: ServerId) -> Error {
        ErrorKind::Unavailable.because(format_args!(
            "cannot reach {server} at {}: no answer in time; check that it is running",
            self.address(server).unwrap_or_default()
        ))
    }

    fn address(&self, server: ServerId) -> Option<String> {
        self.members.lock().get(server.index()).map(|member| member.address.clone())
    }

    async fn connect_one_at_a_time(&self, server: ServerId, limit: Duration) -> Result<Arc<Session>> {
        let slot = &self.servers[server.index()];
        let _connecting = slot.connecting.lock().await;
        if let Some(session) = self.session(server) {
            return Ok(session);
        }
        let old = slot.session.load_full();
        if let Some(old) = &old {
            old.close();
        }
        let session = self.open_session(server, old.as_ref().map(|old| old.id), limit).await?;
        if let Some(old) = old {
            Mark::Reconnect.hit();
            if old.has_unflushed() {
                slot.unflushed_in.lock().get_or_insert(old.id.incarnation);
            }
        }
        slot.session.store(Some(session.clone()));
        self.keep_alive(&session).map(|()| session)
    }

    pub fn ensure_open(&self) -> Result<()> {
        if *self.closed.borrow() { Err(closed()) } else { Ok(()) }
    }

    /// A new session. The caller must store it where closing the client will find it, and only then call
    /// [`Self::keep_alive`], so that a concurrent close cannot miss it.
    pub async fn open_session(
        &self,
        server: ServerId,
        previous: Option<SessionId>,
        limit: Duration,
    ) -> Result<Arc<Session>> {
        self.ensure_open()?;
        if self.address(server).is_none() {
            self.refresh_members(limit).await?;
        }
        let unknown =
            || ErrorKind::Corrupt.because(format_args!("the tree points to {server}, which is not a member"));
        let address = self.address(server).ok_or_else(unknown)?;
        let fabric = (&*self.fabric, self.fabric_kind());
        Session::open(&self.runtime, fabric, self.id, server, &address, previous, limit).await
    }

    /// Starts the heartbeats of a new session. It fails, and closes the session, if the client has been closed.
    pub fn keep_alive(&self, session: &Arc<Session>) -> Result<()> {
        self.opened.send(session.clone()).map_err(|_| {
            session.close();
            closed()
        })
    }

    /// Whether this client has written to `server`, in any session, without knowing the writes to be durable.
    pub fn has_unflushed(&self, server: ServerId) -> bool {
        let slot = &self.servers[server.index()];
        slot.unflushed_in.lock().is_some()
            || slot.session.load().as_ref().is_some_and(|session| session.has_unflushed())
    }

    /// Whether the server of `session` restarted while it may have had writes of this client only in memory. Call it
    /// after flushing the session. Each such restart is reported once.
    pub fn take_possible_loss(&self, session: &Session) -> bool {
        let unflushed_in = self.servers[session.server.index()].unflushed_in.lock().take();
        unflushed_in.is_some_and(|incarnation| incarnation != session.id.incarnation)
    }
}

fn closed() -> Error {
    ErrorKind::InvalidInput.because("this client has been closed")
}
