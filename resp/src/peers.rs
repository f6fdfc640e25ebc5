//! The connections of a server, as `CLIENT LIST`, `INFO` and metrics see them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::protocol::Dialect;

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
pub struct Profile {
    pub name: String,
    pub library: String,
    pub library_version: String,
}

pub struct Peer {
    pub id: u64,
    remote: SocketAddr,
    local: SocketAddr,
    opened: Duration,
    /// Since it was opened.
    active_at_secs: AtomicU64,
    commands: AtomicU64,
    shown: Mutex<(Profile, u8, Dialect)>,
    /// Asks the connection to end once it has answered what it has read.
    pub dismissal: Notify,
}

impl Peer {
    pub fn note_commands(&self, commands: u64, now: Duration) {
        self.commands.fetch_add(commands, Relaxed);
        self.active_at_secs.store(now.saturating_sub(self.opened).as_secs(), Relaxed);
    }

    pub fn show(&self, profile: &Profile, database: u8, dialect: Dialect) {
        *self.shown.lock() = (profile.clone(), database, dialect);
    }

    /// Its line in `CLIENT LIST`.
    pub fn describe(&self, now: Duration) -> String {
        let Self { id, remote, local, .. } = self;
        let (Profile { name, library, library_version }, database, dialect) = self.shown.lock().clone();
        let age = now.saturating_sub(self.opened).as_secs();
        format!(
            "id={id} addr={remote} laddr={local} name={name} age={age} idle={} flags=N db={database} user=default \
             resp={} lib-name={library} lib-ver={library_version}\n",
            age.saturating_sub(self.active_at_secs.load(Relaxed)),
            dialect as u8,
        )
    }
}

pub struct Peers {
    pub started: Duration,
    /// The figures lack the commands of open connections.
    state: Mutex<(BTreeMap<u64, Arc<Peer>>, Figures)>,
}

impl Peers {
    pub fn new(now: Duration) -> Self {
        Self { started: now, state: Mutex::default() }
    }

    /// `None` if there are `most` already.
    pub fn admit(
        &self,
        remote: SocketAddr,
        local: SocketAddr,
        most: usize,
        now: Duration,
    ) -> Option<Arc<Peer>> {
        let (open, figures) = &mut *self.state.lock();
        if open.len() >= most {
            figures.rejected += 1;
            return None;
        }
        figures.accepted += 1;
        let peer = Peer {
            id: figures.accepted,
            remote,
            local,
            opened: now,
            active_at_secs: AtomicU64::new(0),
            commands: AtomicU64::new(0),
            shown: Mutex::default(),
            dismissal: Notify::new(),
        };
        Some(open.entry(peer.id).or_insert(Arc::new(peer)).clone())
    }

    pub fn remove(&self, peer: &Peer) {
        let (open, figures) = &mut *self.state.lock();
        open.remove(&peer.id);
        figures.commands += peer.commands.load(Relaxed);
    }

    pub fn list(&self) -> Vec<Arc<Peer>> {
        self.state.lock().0.values().cloned().collect()
    }

    pub fn figures(&self) -> Figures {
        let (open, figures) = &*self.state.lock();
        let commands = figures.commands + open.values().map(|peer| peer.commands.load(Relaxed)).sum::<u64>();
        Figures { connections: open.len() as u64, commands, ..*figures }
    }
}
