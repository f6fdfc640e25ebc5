//! Where things are in one memory server's memory.
//!
//! ```text
//! | data regions | epochs, frontier table, lock table | log rings |
//! ```
//!
//! Lock words are in a table of their own, not in their nodes. A client with a stale pointer locks a node before
//! it can learn that the node is gone. If the lock word were in the node, that CAS could land in memory that has
//! since been reused for somebody's value.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{CLIENT_SLOTS_MAX, ClientSlot, FRONTIER_ROW_BYTES, NODE_BYTES, REGION_BYTES};

const FRONTIER_TABLE_START: u64 = 64;
const LOCKS_START: u64 = 128 << 10;

const _: () = assert!(FRONTIER_TABLE_START + (CLIENT_SLOTS_MAX * FRONTIER_ROW_BYTES) as u64 <= LOCKS_START);

/// The sizes that fix a server's memory map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerMap {
    /// Regions for nodes, extents and objects.
    pub data_regions: u32,
    /// How many clients can be connected at once.
    pub client_slots: u16,
    /// The size of each log ring: a power of two, at most a region.
    pub ring_bytes: u64,
}

impl ServerMap {
    /// The size of the data regions, which come first.
    pub fn data_bytes(&self) -> u64 {
        u64::from(self.data_regions) * REGION_BYTES
    }

    /// Where the [`crate::Epochs`] are.
    pub fn epochs(&self) -> u64 {
        self.data_bytes()
    }

    /// Where a client slot's [`crate::FrontierRow`] is.
    pub fn frontier_row(&self, client_slot: ClientSlot) -> u64 {
        self.data_bytes() + FRONTIER_TABLE_START + (client_slot.index() * FRONTIER_ROW_BYTES) as u64
    }

    /// Where the lock word of the node at `offset` is.
    pub fn lock(&self, offset: u64) -> u64 {
        self.data_bytes() + LOCKS_START + offset / NODE_BYTES as u64 * 8
    }

    /// The lock words of one region's nodes.
    pub fn locks_of_region(&self, region: u32) -> Range<u64> {
        let start = u64::from(region) * REGION_BYTES;
        self.lock(start)..self.lock(start + REGION_BYTES)
    }

    /// How many regions come before the first ring.
    pub fn shared_regions(&self) -> usize {
        self.lock(self.data_bytes()).div_ceil(REGION_BYTES) as usize
    }

    /// Where a client slot's ring starts.
    pub fn ring(&self, client_slot: ClientSlot) -> u64 {
        self.shared_regions() as u64 * REGION_BYTES + u64::from(client_slot.0) * self.ring_bytes
    }

    /// Where `len` bytes at `position` of a client slot's ring are, as pairs of an offset in the server's
    /// memory and a range of those bytes. The second part is empty unless they wrap around the ring's end.
    pub fn ring_parts(&self, client_slot: ClientSlot, position: u64, len: usize) -> [(u64, Range<usize>); 2] {
        let start = position & (self.ring_bytes - 1);
        let first = len.min((self.ring_bytes - start) as usize);
        [(self.ring(client_slot) + start, 0..first), (self.ring(client_slot), first..len)]
    }

    /// How many regions the server maps in all.
    pub fn total_regions(&self) -> usize {
        self.ring(ClientSlot(self.client_slots)).div_ceil(REGION_BYTES) as usize
    }
}
