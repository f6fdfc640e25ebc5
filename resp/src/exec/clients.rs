//! The clients of a server: who may connect, what each has said about itself, and what `CLIENT LIST`, `INFO` and the
//! metrics show of them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Password;
use crate::protocol::RespVersion;
use crate::types::Context;

/// What a server has done since it started.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Figures {
    /// Connections that are open now.
    pub connections: u64,
    /// Connections that were served.
    pub accepted: u64,
    /// Connections that were over the limit.
    pub rejected: u64,
    /// Commands received.
    pub commands: u64,
    /// The memory that connections have borrowed from their shared budget.
    pub memory_bytes: u64,
    /// Connections that are waiting for memory now.
    pub memory_waiters: u64,
}

/// What a client has said about itself.
#[derive(Clone, Default)]
pub struct ClientInfo {
    pub name: String,
    pub library: String,
    pub library_version: String,
}

/// What other connections can see of one.
pub struct ClientEntry {
    pub id: u64,
    remote: SocketAddr,
    local: SocketAddr,
    opened: Duration,
    /// When it last ran commands, counted from when it was opened.
    active_at_secs: AtomicU64,
    commands: AtomicU64,
    /// Its information, database and protocol version, as of its last change to any of them.
    shown: Mutex<(ClientInfo, u8, RespVersion)>,
    /// Asks the connection to end once it has answered what it has read.
    pub close_requested: Notify,
}

impl ClientEntry {
    pub fn note_commands(&self, commands: u64, now: Duration) {
        self.commands.fetch_add(commands, Relaxed);
        self.active_at_secs.store(now.saturating_sub(self.opened).as_secs(), Relaxed);
    }

    /// Its line in `CLIENT LIST`.
    pub fn describe(&self, now: Duration) -> String {
        let Self { id, remote, local, .. } = self;
        let (ClientInfo { name, library, library_version }, database, version) = self.shown.lock().clone();
        let age = now.saturating_sub(self.opened).as_secs();
        format!(
            "id={id} addr={remote} laddr={local} name={name} age={age} idle={} flags=N db={database} user=default \
             resp={} lib-name={library} lib-ver={library_version}\n",
            age.saturating_sub(self.active_at_secs.load(Relaxed)),
            version as u8,
        )
    }
}

/// One connection's own state, for the commands about it. Dropping it takes the connection off the list.
pub struct Client {
    pub is_authenticated: bool,
    pub info: ClientInfo,
    pub entry: Arc<ClientEntry>,
    pub clients: Arc<Clients>,
}

impl Client {
    /// Brings this connection's line in `CLIENT LIST` up to date.
    pub fn update_entry(&self, cx: &Context) {
        *self.entry.shown.lock() = (self.info.clone(), cx.view.database(), cx.out.version);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.clients.remove(&self.entry);
    }
}

/// All the connections of a server. Times are those of the engine's monotonic clock.
pub struct Clients {
    pub started: Duration,
    pub connections_max: usize,
    pub password: Option<Password>,
    /// The open connections by id, and the figures. These count the commands of a connection only once it has closed.
    state: Mutex<(BTreeMap<u64, Arc<ClientEntry>>, Figures)>,
}

impl Clients {
    pub fn new(connections_max: usize, password: Option<Password>, now: Duration) -> Self {
        Self { started: now, connections_max, password, state: Mutex::default() }
    }

    /// Adds a connection to the list, unless that is full.
    pub fn admit(self: &Arc<Self>, remote: SocketAddr, local: SocketAddr, now: Duration) -> Option<Client> {
        let (open, figures) = &mut *self.state.lock();
        if open.len() >= self.connections_max {
            figures.rejected += 1;
            return None;
        }
        figures.accepted += 1;
        let entry = ClientEntry {
            id: figures.accepted,
            remote,
            local,
            opened: now,
            active_at_secs: AtomicU64::new(0),
            commands: AtomicU64::new(0),
            shown: Mutex::default(),
            close_requested: Notify::new(),
        };
        Some(Client {
            is_authenticated: self.password.is_none(),
            info: ClientInfo::default(),
            entry: open.entry(entry.id).or_insert(Arc::new(entry)).clone(),
            clients: self.clone(),
        })
    }

    fn remove(&self, entry: &ClientEntry) {
        let (open, figures) = &mut *self.state.lock();
        open.remove(&entry.id);
        figures.commands += entry.commands.load(Relaxed);
    }

    pub fn list(&self) -> Vec<Arc<ClientEntry>> {
        self.state.lock().0.values().cloned().collect()
    }

    pub fn figures(&self) -> Figures {
        let (open, figures) = &*self.state.lock();
        let commands =
            figures.commands + open.values().map(|entry| entry.commands.load(Relaxed)).sum::<u64>();
        Figures { connections: open.len() as u64, commands, ..*figures }
    }
}
