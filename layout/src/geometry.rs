//! The size of a cluster's nodes, and the limits on keys and values that follow from it.
//!
//! Real clusters use [`Geometry::STANDARD`]. Tests shrink it, so that splits, merges, extents and
//! fingerprint collisions happen every few operations.

use serde::{Deserialize, Serialize};

use crate::header::FIXED_BYTES;
use crate::slot::{ENTRY_BYTES_MAX, FINGERPRINT_BITS};
use crate::value::{INTENT_HEAD_BYTES, PIECE_REF_BYTES};
use crate::{NODE_BYTES, PieceHead, REGION_BYTES, SLOT_BYTES, entry_bytes};

/// The longest key.
pub const KEY_BYTES_MAX: usize = 1024;
/// The largest value.
pub const VALUE_BYTES_MAX: usize = 512 << 20;

/// Sizes and limits, fixed when a cluster is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// How much of its [`NODE_BYTES`] a node uses.
    pub node_bytes: usize,
    /// The longest key.
    pub key_bytes_max: usize,
    /// The largest value that is stored in its leaf. Larger ones go to extents.
    pub inline_bytes_max: usize,
    /// The most bytes of a value in one piece of its extent.
    pub piece_bytes_max: usize,
    /// The largest value.
    pub value_bytes_max: usize,
    /// How many bits of a key's hash its directory slot holds.
    pub fingerprint_bits: u32,
}

const _: () = assert!(Geometry::STANDARD.is_sound() && Geometry::TINY.is_sound());

impl Geometry {
    /// What real clusters use.
    pub const STANDARD: Self = Self {
        node_bytes: NODE_BYTES,
        key_bytes_max: KEY_BYTES_MAX,
        inline_bytes_max: 1024,
        piece_bytes_max: REGION_BYTES as usize - PieceHead::bytes(KEY_BYTES_MAX),
        value_bytes_max: VALUE_BYTES_MAX,
        fingerprint_bits: FINGERPRINT_BITS,
    };

    /// For tests: nodes that hold only a few entries.
    pub const TINY: Self = Self {
        node_bytes: 384,
        key_bytes_max: 16,
        inline_bytes_max: 56,
        piece_bytes_max: 512,
        value_bytes_max: 1024,
        fingerprint_bits: 2,
    };

    /// Whether every entry that these limits allow fits a node, so that splitting always makes room.
    pub const fn is_sound(&self) -> bool {
        if self.key_bytes_max > KEY_BYTES_MAX || self.inline_bytes_max > 1024 || self.piece_bytes_max == 0 {
            return false;
        }
        // The largest entry is an intent that holds two values, each with a deadline.
        let largest = entry_bytes(self.key_bytes_max, INTENT_HEAD_BYTES + 2 * (8 + self.inline_bytes_max));
        let room = self.node_bytes.saturating_sub(FIXED_BYTES + 2 * self.key_bytes_max + 8);
        self.node_bytes <= NODE_BYTES
            && self.node_bytes.is_multiple_of(8)
            && self.fingerprint_bits <= FINGERPRINT_BITS
            && largest <= ENTRY_BYTES_MAX
            && largest + SLOT_BYTES <= room
            && 3 * (entry_bytes(self.key_bytes_max, 16) + SLOT_BYTES) <= room
            && self.piece_bytes_max.is_multiple_of(8)
            && self.piece_bytes_max <= REGION_BYTES as usize - PieceHead::bytes(self.key_bytes_max)
            && self.value_bytes_max.div_ceil(self.piece_bytes_max) <= self.inline_bytes_max / PIECE_REF_BYTES
    }

    /// The size of the largest log record that changes nodes: a split, together with a copy of the leaf for a
    /// snapshot.
    pub fn record_bytes_max(&self) -> usize {
        (3 * self.node_bytes + 1024).min(3 * NODE_BYTES)
    }

    /// The bits of a key's hash that its slot holds.
    #[inline]
    pub fn fingerprint(&self, key: &[u8]) -> u16 {
        (twox_hash::XxHash3_64::oneshot(key) & ((1 << self.fingerprint_bits) - 1)) as u16
    }
}
