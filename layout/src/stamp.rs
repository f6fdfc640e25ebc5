//! Ids for clients, their log records and their locks. Each has meaning on one memory server only.

use std::fmt;

use serde::{Deserialize, Serialize};

const CLIENT_SLOT_SHIFT: u32 = 52;
const LOW_MASK: u64 = (1 << CLIENT_SLOT_SHIFT) - 1;

/// The most clients that one memory server can have at once.
pub const CLIENT_SLOTS_MAX: usize = 1 << (64 - CLIENT_SLOT_SHIFT);

/// What a session holds on a memory server: one log ring and one row of the frontier table. When the session
/// ends, the next one reuses the client slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClientSlot(pub u16);

impl ClientSlot {
    /// The client slot as an index into a table of client slots.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// Identifies a log record by its ring and the position at which it starts. Headers and entries carry the
/// stamp of the record that wrote them.
///
/// Positions count bytes and never wrap. They keep growing when a new client takes the client slot, and a
/// restarted server starts all rings past every position in its log. So one comparison with the ring's
/// durable frontier tells whether any stamp in memory is durable.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stamp(pub(crate) u64);

impl Stamp {
    /// Before every record, so always durable.
    pub const ORIGIN: Self = Self(0);

    /// The stamp of the record at `position`, a multiple of 8.
    pub fn new(client_slot: ClientSlot, position: u64) -> Self {
        Self(u64::from(client_slot.0) << CLIENT_SLOT_SHIFT | (position / 8) & LOW_MASK)
    }

    /// Whose ring holds the record.
    pub fn client_slot(self) -> ClientSlot {
        ClientSlot((self.0 >> CLIENT_SLOT_SHIFT) as u16)
    }

    /// Where the record starts. Its offset in the ring is this modulo the ring's size.
    pub fn position(self) -> u64 {
        (self.0 & LOW_MASK) * 8
    }
}

impl fmt::Debug for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.client_slot().0, self.position())
    }
}

/// The value of a lock word while the lock is held: the holder's client slot, and a number that differs each
/// time that client takes a lock. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockToken(pub(crate) u64);

impl LockToken {
    /// The token of a client's `acquisition`th lock.
    pub fn new(client_slot: ClientSlot, acquisition: u64) -> Self {
        Self(u64::from(client_slot.0) << CLIENT_SLOT_SHIFT | (acquisition << 1 | 1) & LOW_MASK)
    }

    /// The holder named by a lock word, unless the lock is free.
    pub fn from_word(word: u64) -> Option<Self> {
        (word != 0).then_some(Self(word))
    }

    /// The lock word.
    pub fn word(self) -> u64 {
        self.0
    }

    /// The holder.
    pub fn client_slot(self) -> ClientSlot {
        ClientSlot((self.0 >> CLIENT_SLOT_SHIFT) as u16)
    }
}
