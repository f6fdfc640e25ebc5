//! The sessions through which this client uses objects, and the reserved space and the pins that each one holds.
//!
//! They are separate from the sessions of the trees. On `shm`, a view of an object keeps its session from being fenced,
//! or the memory could be reused under it. That is harmless only because these sessions never hold a node's lock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::memserver::SessionId;
use farleaf_common::protocol::objects::{Holder, Location, OBJECT_UNIT_BYTES, Statement};
use farleaf_common::{Ranges, Result};
use farleaf_layout::ServerId;
use parking_lot::Mutex;

use super::ObjectClient;
use super::reconcile::Rounds;
use crate::remote::Session;

/// What all of one client's object calls share.
#[derive(Default)]
pub struct ObjectState {
    /// A closed session stays listed for as long as any of its space or pins is in use.
    all: Mutex<Vec<Arc<ObjectSession>>>,
    /// For each server, a lock that is held while a session with it is being opened.
    opening: Mutex<BTreeMap<ServerId, Arc<tokio::sync::Mutex<()>>>>,
    /// Held while the coordinator is being asked for space. It has the server of the last reservation.
    pub(super) reserving: tokio::sync::Mutex<Option<ServerId>>,
    pub(super) rounds: Arc<Rounds>,
}

impl ObjectState {
    pub(super) fn all(&self) -> Vec<Arc<ObjectSession>> {
        let mut all = self.all.lock();
        all.retain(|object_session| {
            Arc::strong_count(object_session) > 1 || !object_session.session.is_closed()
        });
        all.clone()
    }

    /// The open sessions: at most one for each server.
    pub(super) fn open(&self) -> Vec<Arc<ObjectSession>> {
        self.all.lock().iter().filter(|object_session| !object_session.session.is_closed()).cloned().collect()
    }

    pub fn sessions(&self) -> impl Iterator<Item = Arc<Session>> + use<> {
        self.open().into_iter().map(|object_session| object_session.session.clone())
    }
}

impl ObjectClient<'_> {
    /// The object session with `server`, which is opened if need be.
    #[boxed]
    pub(super) async fn object_session(&self, server: ServerId) -> Result<Arc<ObjectSession>> {
        let (cluster, limit) = (self.request.cluster, self.request.wait_limit());
        let state = self.state;
        let turn = state.opening.lock().entry(server).or_default().clone();
        let opening = async {
            let _turn = turn.lock().await;
            if let Some(open) = state.open().into_iter().find(|open| open.session.server == server) {
                return Ok(open);
            }
            let session = cluster.open_session(server, None, limit).await?;
            let object_session =
                Arc::new(ObjectSession { session, rounds: state.rounds.clone(), holdings: Mutex::default() });
            state.all.lock().push(object_session.clone());
            cluster.keep_alive(&object_session.session).map(|()| object_session)
        };
        self.request.runtime().within(limit, opening).await.ok_or_else(|| cluster.no_answer_from(server))?
    }
}

pub struct ObjectSession {
    pub session: Arc<Session>,
    rounds: Arc<Rounds>,
    pub holdings: Mutex<Holdings>,
}

/// What a session holds, by this client's own account.
#[derive(Default)]
pub struct Holdings {
    /// Reserved space that is not in use.
    pub free: Ranges,
    pub was_used_recently: bool,
    pub last_want_bytes: u64,
    /// The range of each [`ObjectSpace`] that exists, by its number.
    in_use: BTreeMap<u64, Range<u64>>,
    spaces_made: u64,
    /// How many [`Pin`]s exist for each object, by its offset.
    pins: BTreeMap<u64, u64>,
    /// Pins that were dropped, and that the coordinator still counts.
    pub unpinned: Vec<u64>,
}

impl ObjectSession {
    pub fn holder(&self) -> Holder {
        Holder { server: self.session.server, session: self.session.id }
    }

    /// Adds `reserved` to the free space, and takes from that enough for an object of `len` bytes.
    pub fn take(self: &Arc<Self>, reserved: Vec<Range<u64>>, len: usize) -> Option<ObjectSpace> {
        let (mut holdings, bytes) = (self.holdings.lock(), (len as u64).next_multiple_of(OBJECT_UNIT_BYTES));
        reserved.into_iter().for_each(|range| holdings.free.insert(range));
        let end = holdings.free.best_fit(bytes)?.end;
        holdings.was_used_recently = true;
        Some(self.set_aside(&mut holdings, end - bytes..end))
    }

    /// Takes all the free space.
    pub fn take_all(self: &Arc<Self>) -> Vec<ObjectSpace> {
        let mut holdings = self.holdings.lock();
        holdings.last_want_bytes = 0;
        Vec::from_iter(holdings.free.iter())
            .into_iter()
            .map(|range| self.set_aside(&mut holdings, range))
            .collect()
    }

    fn set_aside(self: &Arc<Self>, holdings: &mut Holdings, range: Range<u64>) -> ObjectSpace {
        holdings.free.remove(&range);
        holdings.spaces_made += 1;
        holdings.in_use.insert(holdings.spaces_made, range.clone());
        ObjectSpace {
            object_session: self.clone(),
            offset: range.start,
            number: holdings.spaces_made,
            on_drop: OnDrop::Reuse,
        }
    }

    /// Notes a pin that the coordinator has made.
    pub fn pin(self: &Arc<Self>, location: Location) -> Pin {
        *self.holdings.lock().pins.entry(location.offset).or_default() += 1;
        Pin { object_session: self.clone(), location }
    }

    /// All that this session holds, for a reconciliation. That also accounts for the pins that were dropped.
    pub fn statement(&self) -> Statement {
        let mut holdings = self.holdings.lock();
        holdings.unpinned.clear();
        Statement {
            holder: self.holder(),
            space: holdings.free.iter().chain(holdings.in_use.values().cloned()).collect(),
            pins: holdings.pins.clone().into_iter().collect(),
        }
    }
}

/// Reserved space, set aside for one use.
pub struct ObjectSpace {
    pub object_session: Arc<ObjectSession>,
    pub offset: u64,
    pub on_drop: OnDrop,
    number: u64,
}

/// What becomes of an [`ObjectSpace`] when it is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnDrop {
    /// It goes back to the session's free space. That is safe even after a cancelled write, because the next write
    /// there goes through the same link and log ring, and so lands later.
    Reuse,
    /// A registered object owns it now.
    KeepForObject,
    /// It is left out of the next statement, so the coordinator frees it unless an object has come to own it.
    Release,
}

impl ObjectSpace {
    pub fn session(&self) -> &Session {
        &self.object_session.session
    }

    pub fn written(&self, len: usize) -> (SessionId, Location) {
        (self.session().id, Location { server: self.session().server, offset: self.offset, len: len as u32 })
    }
}

impl Drop for ObjectSpace {
    fn drop(&mut self) {
        let mut holdings = self.object_session.holdings.lock();
        match (holdings.in_use.remove(&self.number), self.on_drop) {
            (Some(range), OnDrop::Reuse) => holdings.free.insert(range),
            (_, OnDrop::Release) => self.object_session.rounds.ask_for_reconciliation(),
            _ => {}
        }
    }
}

/// Keeps an object's bytes in place, for as long as the session lasts.
pub struct Pin {
    pub object_session: Arc<ObjectSession>,
    pub location: Location,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let (mut holdings, offset) = (self.object_session.holdings.lock(), self.location.offset);
        if let Some(count @ 2..) = holdings.pins.remove(&offset) {
            holdings.pins.insert(offset, count - 1);
        }
        holdings.unpinned.push(offset);
        self.object_session.rounds.wake();
    }
}
