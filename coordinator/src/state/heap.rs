//! The allocator for objects on one server. It covers the server's object regions and its free regions.
//!
//! ```text
//! free --reserve--> a session's --register--> an object's --delete--> deleted --no pin is left--> free
//! ```
//!
//! Free ranges are merged across the edges of regions, so a large object simply takes several regions in a row.
//! No region belongs to one client, so the gaps that deletions leave can be used by any.

use std::collections::BTreeMap;
use std::ops::Range;

use farleaf_common::Ranges;
use farleaf_common::protocol::coordinator::{LiveSessions, ServerStatistics};
use farleaf_common::protocol::memserver::SessionId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Heap {
    pub free: Ranges,
    pub sessions: BTreeMap<SessionId, ObjectSession>,
    /// The server's live sessions when one of `sessions` last ended. It keeps a late request from adding that
    /// one again.
    pub live_sessions: LiveSessions,
    /// The start and end of each deleted object that may be pinned.
    pub deleted: BTreeMap<u64, u64>,
    /// The memory that objects take, including deleted ones that are not free yet.
    pub object_bytes: u64,
}

/// A client's session with the memory server, once it has asked for space or pins.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ObjectSession {
    pub space: Ranges,
    /// The session's latest round. Only the proposer knows it. It need not be logged, because a late request
    /// comes on a connection that ends with this process.
    #[serde(skip)]
    pub round: u64,
    /// How many pins it has on the object at each offset. Only the proposer knows this. After a restart it is
    /// `None` until the client has listed its pins again, and so long any object counts as pinned.
    #[serde(skip)]
    pub pins: Option<BTreeMap<u64, u64>>,
}

impl Heap {
    pub fn add_session(&mut self, session: SessionId) {
        self.sessions.insert(session, ObjectSession::default());
    }

    pub fn end_sessions(&mut self, live: LiveSessions) {
        for (_, object_session) in self.sessions.extract_if(.., |&session, _| live.has_ended(session)) {
            object_session.space.iter().for_each(|range| self.free.insert(range));
        }
        self.live_sessions = live;
    }

    pub fn reserve(&mut self, session: SessionId, range: Range<u64>) -> Option<()> {
        let object_session = self.sessions.get_mut(&session)?;
        self.free.remove(&range).then(|| object_session.space.insert(range))
    }

    pub fn take_back(&mut self, session: SessionId, range: Range<u64>) -> Option<()> {
        self.sessions.get_mut(&session)?.space.remove(&range).then(|| self.free.insert(range))
    }

    pub fn register(&mut self, session: SessionId, range: Range<u64>) -> Option<()> {
        self.sessions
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

    /// Whether a deleted object starts at `offset`, and no session can have it pinned.
    pub fn can_free(&self, offset: u64) -> bool {
        let has_no_pin = |object_session: &ObjectSession| {
            object_session.pins.as_ref().is_some_and(|pins| !pins.contains_key(&offset))
        };
        self.deleted.contains_key(&offset) && self.sessions.values().all(has_no_pin)
    }

    pub fn statistics(&self) -> ServerStatistics {
        ServerStatistics {
            object_bytes: self.object_bytes,
            deleted_bytes: self.deleted.iter().map(|(start, end)| end - start).sum(),
            reserved_bytes: self.sessions.values().map(|object_session| object_session.space.bytes()).sum(),
            pins: self
                .sessions
                .values()
                .flat_map(|object_session| &object_session.pins)
                .flat_map(BTreeMap::values)
                .sum(),
            ..ServerStatistics::default()
        }
    }
}
