//! What can be asked of the coordinator about objects.
//!
//! Space and pins belong to a session with a memory server, and end when that server says it has gone.
//!
//! A client that misses a reply no longer knows what it has. It then states what it wants to have, with
//! [`Reconcile`]. Each request that changes what a session has carries the client's *round*. A settlement has
//! a round of its own, and a request of an earlier round than one already seen has no effect, so a request
//! that was given up cannot undo what came after it.

use std::ops::Range;

use farleaf_layout::ServerId;
use serde::{Deserialize, Serialize};

use super::memserver::SessionId;

/// The largest object.
pub const OBJECT_BYTES_MAX: usize = 1 << 30;
/// An object starts at a multiple of this, and takes a multiple of it.
pub const OBJECT_UNIT_BYTES: u64 = 64;

/// A session that can have space and pins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// Its server.
    pub server: ServerId,
    /// Its id there.
    pub session: SessionId,
}

/// Where the bytes of an object are. They may span regions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    /// The server.
    pub server: ServerId,
    /// The offset in its memory.
    pub offset: u64,
    /// The object's length, which is not zero.
    pub len: u32,
}

impl Location {
    /// The space that the object takes.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(u64::from(self.len).next_multiple_of(OBJECT_UNIT_BYTES))
    }
}

/// Asks for space to write objects in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reserve {
    /// The client's round.
    pub round: u64,
    /// Who will write.
    pub holder: Holder,
    /// Each range is a multiple of this.
    pub min_bytes: u64,
    /// How much to give in all, if there is plenty.
    pub want_bytes: u64,
}

/// The reply to [`Reserve`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reserved {
    /// Offsets in the server's memory. There are none if it has no room.
    pub ranges: Vec<Range<u64>>,
    /// If it has none: whether it might, once other sessions have given back their space and pins.
    pub worth_waiting: bool,
}

/// Gives durable bytes their keys. The reply says of each whether it was the first to have its key.
///
/// The space of the others stays reserved. If a session has gone, nothing is registered, with `Conflict`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Register {
    /// The client's round.
    pub round: u64,
    /// The objects.
    pub objects: Vec<Registration>,
}

/// One object of a [`Register`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    /// Its key.
    pub key: Vec<u8>,
    /// Who wrote it, and where. `None` if it is empty.
    pub written: Option<(SessionId, Location)>,
}

/// Finds objects, and pins each one once for the holder on its server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    /// The client's round.
    pub round: u64,
    /// At most one for each server.
    pub holders: Vec<Holder>,
    /// The keys.
    pub keys: Vec<Vec<u8>>,
}

/// An object that a [`Lookup`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Found {
    /// It has no bytes.
    Empty,
    /// Its bytes stay here until they are unpinned.
    Pinned(Location),
    /// It is on this server, where the client named no session or one that has gone.
    Unpinned(ServerId),
}

/// Asks which keys have an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exists(pub Vec<Vec<u8>>);

/// Deletes objects. The reply says of each key whether it had one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delete(pub Vec<Vec<u8>>);

/// Takes pins away. The reply is true if the coordinator has restarted, and waits for a [`Reconcile`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unpin {
    /// The client's round.
    pub round: u64,
    /// Each of the client's sessions, with an object's offset for each pin to take away.
    pub pins: Vec<(Holder, Vec<u64>)>,
}

/// States all that a client has. Any other space or pin of these sessions is given back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reconcile {
    /// Later than any round before, and used for nothing else.
    pub round: u64,
    /// One for each session.
    pub statements: Vec<Statement>,
}

/// What one session has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    /// The session.
    pub holder: Holder,
    /// Its space. Whatever it wrote in the rest must have landed, and be in the server's log.
    pub space: Vec<Range<u64>>,
    /// The offsets of objects, and how often each is pinned.
    pub pins: Vec<(u64, u64)>,
}
