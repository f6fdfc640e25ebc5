//! What all the handles of one client share: the members, a session with each, and the cache.

use std::collections::BTreeSet;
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

use crate::Options;
use crate::cache::Cache;
use crate::finish::Finisher;
use crate::metrics::Tallies;
use crate::objects::Tenancies;
use crate::session::Session;
use crate::tree::{Convoys, LeafQueues, PostponedMerges};
use crate::txn::Spares;

pub struct Cluster {
    pub runtime: Arc<dyn Runtime>,
    pub fabric: Arc<dyn Fabric>,
    pub id: u64,
    pub settings: Settings,
    pub options: Options,
    pub coordinator: CoordinatorClient,
    pub cache: Cache,
    pub tallies: Tallies,
    pub convoys: Convoys,
    /// Whether saving round trips is worth some more work.
    pub gathers: bool,
    pub queues: LeafQueues,
    pub postponed_merges: PostponedMerges,
    pub spares: Spares,
    pub tenancies: Tenancies,
    /// The nodes that a background task is repairing.
    pub chores: Mutex<BTreeSet<NodeRef>>,
    pub finisher: Finisher,
    /// Something was left undone, and no server has been told yet.
    pub wants_sweep: AtomicBool,
    pub closed: watch::Sender<bool>,
    members: Mutex<Vec<Member>>,
    servers: Box<[Server]>,
    /// Hands each new session to the task that keeps it alive.
    opened: mpsc::UnboundedSender<Arc<Session>>,
}

#[derive(Default)]
struct Server {
    session: ArcSwapOption<Session>,
    connecting: tokio::sync::Mutex<()>,
    /// The oldest incarnation in which a session ended before it had seen its writes become durable.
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
    ) -> Result<Self> {
        Ok(Self {
            runtime,
            fabric,
            id: described.id,
            settings: described.settings,
            gathers: options.gathers_on_shm
                || options.fabric.unwrap_or(described.settings.fabric) != FabricKind::Shm,
            cache: Cache::new(options.cache_bytes)?,
            options,
            coordinator,
            convoys: Convoys::default(),
            tallies: Tallies::default(),
            queues: LeafQueues::default(),
            postponed_merges: PostponedMerges::default(),
            spares: Spares::default(),
            tenancies: Tenancies::default(),
            chores: Mutex::default(),
            finisher: Finisher::default(),
            wants_sweep: AtomicBool::new(false),
            closed: watch::Sender::new(false),
            members: Mutex::new(described.members),
            servers: (0..SERVERS_MAX).map(|_| Server::default()).collect(),
            opened,
        })
    }

    pub fn built_in(&self, id: TreeId) -> TreeRef {
        TreeRef { id, root: NodeRef::built_in_root(self.id, id) }
    }

    /// The servers that were members when the coordinator last said.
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

    /// The latest session with `server`, open or not. Threads that share it write no count of references.
    #[inline]
    pub fn last_session(&self, server: ServerId) -> Guard<Option<Arc<Session>>> {
        self.servers[server.index()].session.load()
    }

    pub fn sessions(&self) -> impl Iterator<Item = Arc<Session>> {
        self.servers().filter_map(|server| self.session(server))
    }

    /// Opens a session with `server`, unless somebody else has meanwhile.
    #[boxed]
    pub async fn connect(&self, server: ServerId, limit: Duration) -> Result<Arc<Session>> {
        self.runtime
            .within(limit, self.connect_in_turn(server, limit))
            .await
            .ok_or_else(|| self.silent(server))?
    }

    pub fn silent(&self, server: ServerId) -> Error {
        ErrorKind::Unavailable.because(format_args!(
            "cannot reach {server} at {}: no answer in time; check that it is running",
            self.address(server).unwrap_or_default()
        ))
    }

    fn address(&self, server: ServerId) -> Option<String> {
        self.members.lock().get(server.index()).map(|member| member.address.clone())
    }

    async fn connect_in_turn(&self, server: ServerId, limit: Duration) -> Result<Arc<Session>> {
        let slot = &self.servers[server.index()];
        let _turn = slot.connecting.lock().await;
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

    pub fn expect_open(&self) -> Result<()> {
        if *self.closed.borrow() { Err(closed()) } else { Ok(()) }
    }

    /// A new session. The caller puts it where closing the client finds it, and then has it kept alive.
    pub async fn open_session(
        &self,
        server: ServerId,
        previous: Option<SessionId>,
        limit: Duration,
    ) -> Result<Arc<Session>> {
        self.expect_open()?;
        if self.address(server).is_none() {
            self.refresh_members(limit).await?;
        }
        let unknown =
            || ErrorKind::Corrupt.because(format_args!("the tree points to {server}, which is not a member"));
        let address = self.address(server).ok_or_else(unknown)?;
        let fabric = (&*self.fabric, self.options.fabric.unwrap_or(self.settings.fabric));
        Session::open(&self.runtime, fabric, self.id, server, &address, previous, limit).await
    }

    pub fn keep_alive(&self, session: &Arc<Session>) -> Result<()> {
        self.opened.send(session.clone()).map_err(|_| {
            session.close();
            closed()
        })
    }

    /// The sessions of trees and of objects.
    pub fn every_session(&self) -> impl Iterator<Item = Arc<Session>> {
        self.sessions().chain(self.tenancies.sessions())
    }

    pub fn has_unflushed(&self, server: ServerId) -> bool {
        let slot = &self.servers[server.index()];
        slot.unflushed_in.lock().is_some()
            || slot.session.load().as_ref().is_some_and(|session| session.has_unflushed())
    }

    /// After a flush of `session`: whether its server restarted while it may have held writes of this
    /// client only in memory. Each loss is reported once.
    pub fn take_loss(&self, session: &Session) -> bool {
        let unflushed_in = self.servers[session.server.index()].unflushed_in.lock().take();
        unflushed_in.is_some_and(|incarnation| incarnation != session.id.incarnation)
    }
}

fn closed() -> Error {
    ErrorKind::InvalidInput.because("this client has been closed")
}
