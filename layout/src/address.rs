//! Global addresses, and the ids of servers, nodes and trees.
//!
//! An address is `0x1000_0000 + region * 16 MiB + offset`. Region `r` is the `r / 1024`th region of server
//! `r % 1024`. So a server can add regions without renumbering any, and the server of an address is found by
//! arithmetic, with no table.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::words::mix;

/// The size of a region.
pub const REGION_BYTES: u64 = 16 << 20;
/// The most memory servers in a cluster.
pub const SERVERS_MAX: usize = 1024;
/// The most data regions on one server (1 TiB).
pub const REGIONS_MAX: u32 = 1 << 16;

const BASE: u64 = 0x1000_0000;
const END: u64 = BASE + REGION_BYTES * SERVERS_MAX as u64 * REGIONS_MAX as u64;

/// A memory server, numbered from 0 in the order of joining.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServerId(pub u16);

impl ServerId {
    /// The id as an index into a list of members.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "memory server {}", self.0)
    }
}

/// A byte of cluster memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(u64);

impl Address {
    /// The address of the default bucket's root, which never moves.
    pub const DEFAULT_ROOT: Self = Self(BASE);

    /// The address of byte `offset` of a server's memory.
    pub fn new(server: ServerId, offset: u64) -> Self {
        let region = offset / REGION_BYTES * SERVERS_MAX as u64 + u64::from(server.0);
        Self(BASE + region * REGION_BYTES + offset % REGION_BYTES)
    }

    /// Reads a stored address. `None` for zero, which is the null address, and for any other invalid word.
    pub fn from_word(word: u64) -> Option<Self> {
        ((BASE..END).contains(&word) && word.is_multiple_of(8)).then_some(Self(word))
    }

    /// The address as it is stored.
    pub fn word(self) -> u64 {
        self.0
    }

    /// The cluster-wide number of the region.
    pub fn region(self) -> u64 {
        self.0.wrapping_sub(BASE) / REGION_BYTES
    }

    /// The server that holds this byte.
    pub fn server(self) -> ServerId {
        ServerId((self.region() % SERVERS_MAX as u64) as u16)
    }

    /// Where this byte is in its server's memory.
    pub fn offset(self) -> u64 {
        self.region() / SERVERS_MAX as u64 * REGION_BYTES + self.0 % REGION_BYTES
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// A pointer to a node: its address, and the generation that tells it from other nodes at that address.
///
/// Once the node is freed, nothing that is read through this reference validates.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeRef {
    /// The node's first byte.
    pub address: Address,
    /// Drawn at random when the node is created. It is never zero.
    pub generation: u64,
}

impl NodeRef {
    /// The root of one of [`TreeId::BUILT_IN`]. They are at the start of the first region.
    pub fn built_in_root(cluster: u64, tree: TreeId) -> Self {
        Self {
            address: Address(BASE + tree.0 * crate::NODE_BYTES as u64),
            generation: mix(cluster ^ tree.0) | 1,
        }
    }

    /// The server that holds the node.
    pub fn server(self) -> ServerId {
        self.address.server()
    }

    /// Where the node is in its server's memory.
    pub fn offset(self) -> u64 {
        self.address.offset()
    }

    /// The reference as the value of an inner node's entry.
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.generation) << 64 | u128::from(self.address.0)).to_le_bytes()
    }

    pub(crate) fn from_words(address: u64, generation: u64) -> Option<Self> {
        let address =
            Address::from_word(address).filter(|address| address.0 % crate::NODE_BYTES as u64 == 0)?;
        Some(Self { address, generation })
    }

    /// The checksum seed for byte `offset` of this node. Bytes that were written for another offset, or for
    /// an earlier node at this address, fail under it.
    pub(crate) fn seed(self, offset: usize) -> u64 {
        self.generation ^ (self.address.0 + offset as u64)
    }
}

impl fmt::Debug for NodeRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}#{:04x}", self.address, self.generation >> 48)
    }
}

/// A tree. Every allocation names the tree that it belongs to; ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TreeId(pub u64);

impl TreeId {
    /// The default bucket.
    pub const DEFAULT: Self = Self(0);
    /// The status records of transactions.
    pub const TRANSACTIONS: Self = Self(1);
    /// The trees that every cluster has, and that cannot be dropped.
    pub const BUILT_IN: [Self; 2] = [Self::DEFAULT, Self::TRANSACTIONS];
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_regions_are_one_per_server() {
        assert_eq!(Address::new(ServerId(0), 0).word(), 0x1000_0000);
        assert_eq!(Address::new(ServerId(2), 0x20_0000).word(), 0x1220_0000);
    }

    #[test]
    fn addresses_round_trip_at_the_limits() {
        let last = u64::from(REGIONS_MAX) * REGION_BYTES - 8;
        for (server, offset) in [(0, 0), (1, REGION_BYTES), (1023, last)] {
            let address = Address::from_word(Address::new(ServerId(server), offset).word()).unwrap();
            assert_eq!((address.server(), address.offset()), (ServerId(server), offset));
        }
        for word in [0, BASE - 8, BASE + 1, END] {
            assert_eq!(Address::from_word(word), None);
        }
    }
}
