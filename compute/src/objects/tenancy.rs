//! The sessions through which this client uses objects, and the space and pins that each one has.
//!
//! They are not the sessions of the trees. On `shm` a view keeps its session from being fenced, or its bytes
//! could be reused under it. That is harmless only because these sessions never hold a lock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::memserver::SessionId;
use farleaf_common::protocol::objects::{Holder, Location, OBJECT_UNIT_BYTES, Statement};
use farleaf_common::{Ranges, Result};
use farleaf_layout::ServerId;
use parking_lot::Mutex;

use super::settle::Rounds;
use crate::op::Op;
use crate::session::Session;

#[derive(Default)]
pub struct Tenancies {
    /// Closed ones stay for as long as a place or a pin has them.
    all: Mutex<Vec<Arc<Tenancy>>>,
    opening: Mutex<BTreeMap<ServerId, Arc<tokio::sync::Mutex<()>>>>,
    /// Held while space is asked for. It has the server that gave the last.
    pub(super) reserving: tokio::sync::Mutex<Option<ServerId>>,
    pub(super) rounds: Arc<Rounds>,
}

impl Tenancies {
    pub(super) fn all(&self) -> Vec<Arc<Tenancy>> {
        let mut all = self.all.lock();
        all.retain(|tenancy| Arc::strong_count(tenancy) > 1 || !tenancy.session.is_closed());
        all.clone()
    }

    /// At most one for each server.
    pub(super) fn open(&self) -> Vec<Arc<Tenancy>> {
        self.all.lock().iter().filter(|tenancy| !tenancy.session.is_closed()).cloned().collect()
    }

    pub fn sessions(&self) -> impl Iterator<Item = Arc<Session>> + use<> {
        self.open().into_iter().map(|tenancy| tenancy.session.clone())
    }
}

impl Op<'_> {
    #[boxed]
    pub(super) async fn tenancy(&self, server: ServerId) -> Result<Arc<Tenancy>> {
        let (cluster, limit) = (self.cluster, self.limit());
        let tenancies = &cluster.tenancies;
        let turn = tenancies.opening.lock().entry(server).or_default().clone();
        let opening = async {
            let _turn = turn.lock().await;
            if let Some(open) = tenancies.open().into_iter().find(|open| open.session.server == server) {
                return Ok(open);
            }
            let session = cluster.open_session(server, None, limit).await?;
            let tenancy =
                Arc::new(Tenancy { session, rounds: tenancies.rounds.clone(), holdings: Mutex::default() });
            tenancies.all.lock().push(tenancy.clone());
            cluster.keep_alive(&tenancy.session).map(|()| tenancy)
        };
        self.runtime().within(limit, opening).await.ok_or_else(|| cluster.silent(server))?
    }
}

pub struct Tenancy {
    pub session: Arc<Session>,
    rounds: Arc<Rounds>,
    pub holdings: Mutex<Holdings>,
}

#[derive(Default)]
pub struct Holdings {
    /// Reserved space that is not in use.
    pub stock: Ranges,
    pub used_lately: bool,
    pub last_want_bytes: u64,
    /// Reserved space that is in a [`Place`], by its number.
    places: BTreeMap<u64, Range<u64>>,
    places_made: u64,
    pins: BTreeMap<u64, u64>,
    /// Pins that were dropped, and that the coordinator still counts.
    pub unpinned: Vec<u64>,
}

impl Tenancy {
    pub fn holder(&self) -> Holder {
        Holder { server: self.session.server, session: self.session.id }
    }

    /// Adds `reserved` to the stock, and takes a place for an object of `len` bytes from it.
    pub fn take(self: &Arc<Self>, reserved: Vec<Range<u64>>, len: usize) -> Option<Place> {
        let (mut holdings, bytes) = (self.holdings.lock(), (len as u64).next_multiple_of(OBJECT_UNIT_BYTES));
        reserved.into_iter().for_each(|range| holdings.stock.insert(range));
        let end = holdings.stock.best_fit(bytes)?.end;
        holdings.used_lately = true;
        Some(self.place(&mut holdings, end - bytes..end))
    }

    pub fn take_all(self: &Arc<Self>) -> Vec<Place> {
        let mut holdings = self.holdings.lock();
        holdings.last_want_bytes = 0;
        Vec::from_iter(holdings.stock.iter())
            .into_iter()
            .map(|range| self.place(&mut holdings, range))
            .collect()
    }

    fn place(self: &Arc<Self>, holdings: &mut Holdings, range: Range<u64>) -> Place {
        holdings.stock.remove(&range);
        holdings.places_made += 1;
        holdings.places.insert(holdings.places_made, range.clone());
        Place { tenancy: self.clone(), offset: range.start, number: holdings.places_made, fate: Fate::Kept }
    }

    /// Notes a pin that the coordinator has made.
    pub fn pin(self: &Arc<Self>, location: Location) -> Pin {
        *self.holdings.lock().pins.entry(location.offset).or_default() += 1;
        Pin { tenancy: self.clone(), location }
    }

    pub fn statement(&self) -> Statement {
        let mut holdings = self.holdings.lock();
        holdings.unpinned.clear();
        Statement {
            holder: self.holder(),
            space: holdings.stock.iter().chain(holdings.places.values().cloned()).collect(),
            pins: holdings.pins.clone().into_iter().collect(),
        }
    }
}

/// Reserved space, set aside for one use.
pub struct Place {
    pub tenancy: Arc<Tenancy>,
    pub offset: u64,
    pub fate: Fate,
    number: u64,
}

/// What becomes of a place when it is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It goes back to the stock. Whatever is written there next follows on the same link and ring.
    Kept,
    /// It is an object's.
    Registered,
    /// It is left out of the next settlement, which frees it unless it has become an object's.
    Abandoned,
}

impl Place {
    pub fn session(&self) -> &Session {
        &self.tenancy.session
    }

    pub fn written(&self, len: usize) -> (SessionId, Location) {
        (self.session().id, Location { server: self.session().server, offset: self.offset, len: len as u32 })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut holdings = self.tenancy.holdings.lock();
        match (holdings.places.remove(&self.number), self.fate) {
            (Some(range), Fate::Kept) => holdings.stock.insert(range),
            (_, Fate::Abandoned) => self.tenancy.rounds.doubt(),
            _ => {}
        }
    }
}

/// Keeps an object's bytes in place, for as long as the session lasts.
pub struct Pin {
    pub tenancy: Arc<Tenancy>,
    pub location: Location,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let (mut holdings, offset) = (self.tenancy.holdings.lock(), self.location.offset);
        if let Some(count @ 2..) = holdings.pins.remove(&offset) {
            holdings.pins.insert(offset, count - 1);
        }
        holdings.unpinned.push(offset);
        self.tenancy.rounds.wake();
    }
}
