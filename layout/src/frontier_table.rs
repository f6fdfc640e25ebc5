//! What a memory server publishes for its clients to READ: each log ring's durable frontier, and the snapshot epochs.
//!
//! Both carry a checksum, because a READ can race the server's store, and soft-RoCE may tear even a single word.

use crate::words::{checksum_of_pair, set_word, word_at};

/// The size of a [`FrontierRow`].
pub const FRONTIER_ROW_BYTES: usize = 24;
/// The size of [`Epochs`].
pub const EPOCH_BYTES: usize = 24;

fn encode_pair(first: u64, second: u64) -> [u8; 24] {
    let mut bytes = [0; 24];
    set_word(&mut bytes, 0, first);
    set_word(&mut bytes, 8, second);
    set_word(&mut bytes, 16, checksum_of_pair([first, second], 0));
    bytes
}

#[inline]
fn decode_pair(bytes: &[u8]) -> Option<(u64, u64)> {
    let bytes = bytes.get(..24)?;
    let (first, second) = (word_at(bytes, 0), word_at(bytes, 8));
    (word_at(bytes, 16) == checksum_of_pair([first, second], 0)).then_some((first, second))
}

/// A client slot's row of the frontier table. Any client may read it, to learn whether a stamp is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrontierRow {
    /// Every record of this ring that starts before this position is durable.
    pub frontier: u64,
    /// The process in the client slot, for error messages.
    pub pid: u32,
    /// Whether `pid` is the id in the memory server's pid namespace. Otherwise it is the id that the client has
    /// for itself, which may mean another process anywhere else.
    pub is_local_pid: bool,
}

impl FrontierRow {
    /// The row as it is stored.
    pub fn to_bytes(self) -> [u8; FRONTIER_ROW_BYTES] {
        encode_pair(self.frontier, u64::from(self.pid) | u64::from(self.is_local_pid) << 32)
    }

    /// `None` if the read was torn.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        decode_pair(bytes).map(|(frontier, pid)| Self {
            frontier,
            pid: pid as u32,
            is_local_pid: pid >> 32 & 1 == 1,
        })
    }
}

/// What a writer must know about snapshots. It reads this each time it locks a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epochs {
    /// The epoch in which writes happen now. Snapshot `e` sees the writes of epochs before `e`.
    pub current: u64,
    /// The newest open snapshot, or 0 if there is none.
    pub newest_open: u64,
    /// A snapshot is being opened, and writers must wait until its epoch has begun.
    pub is_opening_snapshot: bool,
}

impl Epochs {
    /// The words as they are stored.
    pub fn to_bytes(self) -> [u8; EPOCH_BYTES] {
        encode_pair(self.current << 1 | u64::from(self.is_opening_snapshot), self.newest_open)
    }

    /// `None` if the read was torn.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        decode_pair(bytes).map(|(word, newest_open)| Self {
            current: word >> 1,
            newest_open,
            is_opening_snapshot: word & 1 == 1,
        })
    }
}
