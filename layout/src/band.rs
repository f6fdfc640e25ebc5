//! How a region that holds tree nodes is divided.
//!
//! Each such region has the same five *bands* at fixed offsets: one for roots, three for inner nodes by depth, and
//! one for leaves. Regions that hold large values have no bands.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::REGION_BYTES;

/// The size and alignment of a node's place in a band.
pub const NODE_BYTES: usize = 8 << 10;
/// The size and alignment of the unit in which extents are allocated.
pub const EXTENT_UNIT_BYTES: u64 = 64;

const STARTS: [u64; 6] = [0, 0x01_0000, 0x02_0000, 0x04_0000, 0x20_0000, REGION_BYTES];

const _: () = {
    let mut band = 0;
    while band < STARTS.len() {
        assert!(STARTS[band].is_multiple_of(NODE_BYTES as u64));
        band += 1;
    }
};

/// The part of a tree region that holds the nodes which were created at one depth. A node stays in its band
/// when the tree grows or shrinks above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Band {
    /// Roots, whatever their height.
    Root,
    /// Inner nodes at depth 1.
    Depth1,
    /// Inner nodes at depth 2.
    Depth2,
    /// Deeper inner nodes, and overflow from the three bands above.
    Deep,
    /// Leaves that are not roots.
    Leaf,
}

impl Band {
    /// In address order.
    pub const ALL: [Self; 5] = [Self::Root, Self::Depth1, Self::Depth2, Self::Deep, Self::Leaf];

    /// The band for a new node, if that band has room. See [`Self::overflow`].
    pub fn for_new_node(depth: u8, height: u8) -> Self {
        match (depth, height) {
            (0, _) => Self::Root,
            (_, 0) => Self::Leaf,
            (1, _) => Self::Depth1,
            (2, _) => Self::Depth2,
            _ => Self::Deep,
        }
    }

    /// The band that takes this one's nodes when it is full.
    pub fn overflow(self) -> Option<Self> {
        (self < Self::Deep).then_some(Self::Deep)
    }

    /// The band in which a server's byte `offset` lies, if its region is a tree region.
    pub fn at(offset: u64) -> Self {
        Self::ALL[STARTS.partition_point(|&start| start <= offset % REGION_BYTES) - 1]
    }

    /// The band's offsets within a region.
    pub fn range(self) -> Range<u64> {
        STARTS[self as usize]..STARTS[self as usize + 1]
    }
}

/// A kind of memory that a server's allocator lends to clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Pool {
    /// Places for nodes, in tree regions.
    Nodes(Band),
    /// Bytes for large values, in regions without bands.
    Extents,
}

impl Pool {
    /// In the order of [`Pool::index`].
    pub const ALL: [Self; 6] = [
        Self::Nodes(Band::Root),
        Self::Nodes(Band::Depth1),
        Self::Nodes(Band::Depth2),
        Self::Nodes(Band::Deep),
        Self::Nodes(Band::Leaf),
        Self::Extents,
    ];

    /// The pool's place in a table of all pools.
    pub fn index(self) -> usize {
        match self {
            Self::Nodes(band) => band as usize,
            Self::Extents => Band::ALL.len(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_tile_a_region() {
        for band in Band::ALL {
            assert_eq!(Band::at(REGION_BYTES + band.range().start), band);
            assert_eq!(Band::at(band.range().end - 8), band);
        }
        assert_eq!(Band::Leaf.range(), 0x20_0000..0x100_0000);
    }
}
