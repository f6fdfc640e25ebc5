//! Requests to the coordinator about objects.
//!
//! A client reserves space, writes an object into it, and registers the object under its key. A reader pins the
//! object, so that its memory is not reused while it reads. Space and pins belong to the client's session with the
//! memory server, and are released when that server reports that the session has ended.
//!
//! A client that misses a reply no longer knows which space and pins it has. It then sends [`Reconcile`], which lists
//! all that it wants to keep. The lost request may still arrive after that. So each request carries a *round*, a
//! number that the client raises for each reconciliation, and the coordinator ignores requests of earlier rounds.

use std::ops::Range;

use farleaf_layout::ServerId;
use serde::{Deserialize, Serialize};

use super::memserver::SessionId;

/// The largest object.
pub const OBJECT_BYTES_MAX: usize = 1 << 30;
/// An object starts at a multiple of this, and takes a multiple of it.
pub const OBJECT_UNIT_BYTES: u64 = 64;

/// The session that holds some space or pins.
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
    /// The session that will write the objects.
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
    /// If there is no room: whether there might be, once other sessions have released their space and pins.
    pub worth_waiting: bool,
}

/// Registers objects whose bytes are durable. The reply says of each whether it was registered, which it is
/// not if its key has an object already.
///
/// The space of the others stays reserved. If a session has ended, nothing is registered and the error is
/// `Conflict`.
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
    /// The session that wrote it, and where. `None` if the object is empty.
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
    /// It is on this server, where the client named no session or one that has ended.
    Unpinned(ServerId),
}

/// Asks which keys have an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exists(pub Vec<Vec<u8>>);

/// Deletes objects. The reply says of each key whether it had one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delete(pub Vec<Vec<u8>>);

/// Releases pins. The reply is true if the coordinator has restarted and forgotten the pins, and so needs a
/// [`Reconcile`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unpin {
    /// The client's round.
    pub round: u64,
    /// Each of the client's sessions, with an object's offset for each pin to take away.
    pub pins: Vec<(Holder, Vec<u64>)>,
}

/// Lists all the space and pins that a client has. Whatever else these sessions hold is released.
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
    /// The space that it keeps. Whatever it wrote to space that it releases must have landed, and be in the
    /// server's log.
    pub space: Vec<Range<u64>>,
    /// The offsets of objects, and how often each is pinned.
    pub pins: Vec<(u64, u64)>,
}
