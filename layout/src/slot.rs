//! A slot: one row of the directory in a node's header, which says where an entry is.
//!
//! ```text
//! fingerprint:13 | offset in words:10 | length in words:9
//! ```
//!
//! The fingerprint is a few bits of the key's hash. With it, a client that has cached only the directory knows which
//! entry to READ. These slots have nothing to do with client slots.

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

    /// Reads a stored slot.
    #[inline]
    pub fn from_bytes(bytes: [u8; SLOT_BYTES]) -> Self {
        Self(u32::from_le_bytes(bytes))
    }

    /// The slot as it is stored.
    #[inline]
    pub fn to_bytes(self) -> [u8; SLOT_BYTES] {
        self.0.to_le_bytes()
    }

    /// The fingerprint of the entry's key. Different keys can have the same one.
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

    /// Whether the entries of a stored directory are in order of falling offset, and do not overlap.
    #[inline]
    pub(crate) fn are_falling(slots: &[[u8; SLOT_BYTES]]) -> bool {
        // This uses 32-bit numbers and no branch, so that it compiles to vector instructions.
        let start = |bytes: &[u8; SLOT_BYTES]| (Self::from_bytes(*bytes).offset() / 8) as i32;
        let end = |bytes: &[u8; SLOT_BYTES]| start(bytes) + (Self::from_bytes(*bytes).bytes() / 8) as i32;
        let pairs = slots.iter().zip(slots.get(1..).unwrap_or_default());
        pairs.fold(0, |signs, (above, below)| signs | (start(above) - end(below))) >= 0
    }
}

/// The one or two slots of a directory that match a key's fingerprint, or none. An unused place holds zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Candidates([Slot; 2]);

impl Candidates {
    /// The candidates among `slots`. `None` if more than two match.
    #[inline]
    pub fn among(slots: impl Iterator<Item = Slot> + Clone, fingerprint: u16) -> Option<Self> {
        let is_match = |slot: &Slot| (slot.0 >> 19 == u32::from(fingerprint)) & (slot.0 != 0);
        // With no branch in it, this loop compiles to vector instructions.
        let (count, only) = slots.clone().fold((0u32, 0), |(count, only), slot| {
            let bit = u32::from(is_match(&slot));
            (count.wrapping_add(bit), only | slot.0 & bit.wrapping_neg())
        });
        let mut matches = slots.filter(is_match);
        match count {
            0 | 1 => Some(Self([Slot(only), Slot::default()])),
            2 => Some(Self([matches.next()?, matches.next()?])),
            _ => None,
        }
    }

    /// Combines the candidates of two parts of a directory. `None` if they are more than two in all.
    #[inline]
    pub fn and(self, later: Self) -> Option<Self> {
        match (self.0, later.0) {
            ([Slot(0), _], _) => Some(later),
            (_, [Slot(0), _]) => Some(self),
            ([first, Slot(0)], [second, Slot(0)]) => Some(Self([first, second])),
            _ => None,
        }
    }

    /// Whether no slot matches.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0[0] == Slot::default()
    }

    /// The slots, in the directory's order.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Slot> {
        self.0.into_iter().filter(|slot| slot.0 != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_falling_until_any_one_reaches_into_the_one_before() {
        let slot = |index: usize, bytes| Slot::new(0x1fff, NODE_BYTES - 24 * (index + 1), bytes).to_bytes();
        for len in 0..70 {
            let slots = Vec::from_iter((0..len).map(|index| slot(index, 24)));
            assert!(Slot::are_falling(&slots));
            for (index, bytes) in (1..len).flat_map(|index| [(index, 32), (index, ENTRY_BYTES_MAX)]) {
                let mut slots = slots.clone();
                slots[index] = slot(index, bytes);
                assert!(!Slot::are_falling(&slots));
            }
        }
    }

    #[test]
    fn candidates_are_the_matching_slots_unless_there_are_too_many() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..200 {
            let slots: Vec<_> =
                (0..len % 50).map(|index| Slot::new(random.u16(..16), 128 + index * 24, 24)).collect();
            for fingerprint in 0..16 {
                let matching =
                    Vec::from_iter(slots.iter().copied().filter(|slot| slot.fingerprint() == fingerprint));
                let found = Candidates::among(slots.iter().copied(), fingerprint);
                assert_eq!(
                    found.map(|found| found.iter().collect()),
                    (matching.len() <= 2).then_some(matching)
                );
                let parts = <[_; 2]>::from(slots.split_at(slots.len() / 3));
                let [first, second] =
                    parts.map(|part| Candidates::among(part.iter().copied().chain([Slot(0)]), fingerprint));
                assert_eq!(first.zip(second).and_then(|(first, second)| first.and(second)), found);
            }
        }
    }
}
