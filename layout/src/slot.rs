//! One row of a node's directory: `fingerprint:13 | offset in words:10 | length in words:9`.

use std::ops::Range;

use crate::{NODE_BYTES, entry_bytes};

/// The size of a slot.
pub const SLOT_BYTES: usize = 4;
/// The most entries that a node can hold.
pub const SLOTS_MAX: usize = NODE_BYTES / (entry_bytes(0, 0) + SLOT_BYTES);

pub(crate) const FINGERPRINT_BITS: u32 = 13;
pub(crate) const ENTRY_BYTES_MAX: usize = 511 * 8;

const _: () = assert!(NODE_BYTES <= 1024 * 8);

/// Where an entry is in its node, and a hint of its key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(pub(crate) u32);

impl Slot {
    pub(crate) fn new(fingerprint: u16, offset: usize, bytes: usize) -> Self {
        Self(u32::from(fingerprint) << 19 | (offset as u32 / 8) << 9 | (bytes as u32 / 8))
    }

    /// Equal keys have equal fingerprints; so do some others.
    #[inline]
    pub fn fingerprint(self) -> u16 {
        (self.0 >> 19) as u16
    }

    /// Where the entry starts.
    #[inline]
    pub fn offset(self) -> usize {
        (self.0 >> 9 & 0x3ff) as usize * 8
    }

    /// The entry's size, padding included.
    #[inline]
    pub fn bytes(self) -> usize {
        (self.0 & 0x1ff) as usize * 8
    }

    /// The entry's bytes within the node.
    #[inline]
    pub fn range(self) -> Range<usize> {
        self.offset()..self.offset() + self.bytes()
    }
}
