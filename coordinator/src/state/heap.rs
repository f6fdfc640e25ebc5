//! The memory of one server that objects can have: its regions of objects, and its free regions.
//!
//! ```text
//! free --reserve--> a tenant's --register--> an object's --delete--> deleted --no pin is left--> free
//! ```
//!
//! Free ranges join across regions, so a large object simply takes a run of them, and the space between
//! a few survivors is anybody's.

use std::collections::BTreeMap;
use std::ops::Range;

use farleaf_common::Ranges;
use farleaf_common::protocol::coordinator::{LiveSessions, ServerStatistics};
use farleaf_common::protocol::memserver::SessionId;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Heap {
    pub free: Ranges,
    pub tenants: BTreeMap<SessionId, Tenant>,
    /// As of the last departure of a tenant, which must never be admitted again.
    pub roll: LiveSessions,
    /// The start and end of each deleted object that may be pinned.
    pub deleted: BTreeMap<u64, u64>,
    /// What objects take, deleted ones included.
    pub object_bytes: u64,
}

/// A session that may have space or pins.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Tenant {
    pub space: Ranges,
    /// Need not be stored: a stale request comes on a connection that does not outlive this process.
    #[serde(skip)]
    pub round: u64,
    /// How often it pins the object at each offset. After a restart this is unknown, and then it may pin any.
    #[serde(skip)]
    pub pins: Option<BTreeMap<u64, u64>>,
}

impl Heap {
    pub fn admit(&mut self, session: SessionId) {
        self.tenants.insert(session, Tenant::default());
    }

    pub fn evict(&mut self, roll: LiveSessions) {
        for (_, tenant) in self.tenants.extract_if(.., |&session, _| roll.has_ended(session)) {
            tenant.space.iter().for_each(|range| self.free.insert(range));
        }
        self.roll = roll;
    }

    pub fn reserve(&mut self, session: SessionId, range: Range<u64>) -> Option<()> {
        let tenant = self.tenants.get_mut(&session)?;
        self.free.remove(&range).then(|| tenant.space.insert(range))
    }

    pub fn take_back(&mut self, session: SessionId, range: Range<u64>) -> Option<()> {
        self.tenants.get_mut(&session)?.space.remove(&range).then(|| self.free.insert(range))
    }

    pub fn register(&mut self, session: SessionId, range: Range<u64>) -> Option<()> {
        self.tenants
            .get_mut(&session)?
            .space
            .remove(&range)
            .then(|| self.object_bytes += range.end - range.start)
    }

    pub fn delete(&mut self, range: Range<u64>) {
        self.deleted.insert(range.start, range.end);
    }

    pub fn free_deleted(&mut self, offset: u64) -> Option<()> {
        let end = self.deleted.remove(&offset)?;
        self.object_bytes -= end - offset;
        self.free.insert(offset..end);
        Some(())
    }

    pub fn can_free(&self, offset: u64) -> bool {
        let lets_go = |tenant: &Tenant| tenant.pins.as_ref().is_some_and(|pins| !pins.contains_key(&offset));
        self.deleted.contains_key(&offset) && self.tenants.values().all(lets_go)
    }

    pub fn statistics(&self) -> ServerStatistics {
        ServerStatistics {
            object_bytes: self.object_bytes,
            deleted_bytes: self.deleted.iter().map(|(start, end)| end - start).sum(),
            reserved_bytes: self.tenants.values().map(|tenant| tenant.space.bytes()).sum(),
            pins: self.tenants.values().flat_map(|tenant| &tenant.pins).flat_map(BTreeMap::values).sum(),
            ..ServerStatistics::default()
        }
    }
}
