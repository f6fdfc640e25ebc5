//! A page of a scan: the leaves that it has read, and their entries in key order.

use farleaf_fabric::Batch;
use farleaf_layout::{Entry, NODE_BYTES, Node, NodeRef, Slot};
use smallvec::SmallVec;

use crate::key_range::KeyRange;

/// Enough for a few leaves of typical records.
const INITIAL_ENTRIES: usize = 125;

/// Where a leaf's bytes are in a page.
#[derive(Clone, Copy)]
pub struct LeafPosition {
    batch: u8,
    /// How many leaves come before it in that batch's buffer.
    pub index: u8,
}

#[derive(Default)]
pub struct Page {
    batches: SmallVec<[Batch; 4]>,
    entries: Vec<(LeafPosition, Slot)>,
    /// The index of the entry after the current one.
    next: usize,
}

impl Page {
    pub fn clear(&mut self) {
        self.batches.clear();
        self.entries.clear();
        self.next = 0;
    }

    pub fn entry_count(&self) -> usize {
        self.entries.len()
    }

    /// Takes over a buffer of leaves, and returns the position of the first.
    pub fn add_buffer(&mut self, batch: Batch) -> LeafPosition {
        self.batches.push(batch);
        LeafPosition { batch: self.batches.len() as u8 - 1, index: 0 }
    }

    #[inline]
    pub fn leaf_bytes(&self, position: LeafPosition) -> &[u8] {
        leaf_bytes(&self.batches, position)
    }

    /// A leaf that has been validated.
    pub fn leaf(&self, position: LeafPosition, leaf: NodeRef) -> Node<'_> {
        Node::parse_unchecked(self.leaf_bytes(position), leaf).expect("the leaf was validated")
    }

    /// Appends the entries that a validated leaf has in `range`. Leaves are unsorted, so this sorts them.
    pub fn add_entries(&mut self, position: LeafPosition, leaf: NodeRef, range: &KeyRange, reverse: bool) {
        let node =
            Node::parse_unchecked(leaf_bytes(&self.batches, position), leaf).expect("the leaf was validated");
        let first = self.entries.len();
        self.entries.reserve(INITIAL_ENTRIES.saturating_sub(first));
        node.in_order(&range.start, range.end.as_deref(), |slot| self.entries.push((position, slot)));
        if reverse {
            self.entries[first..].reverse();
        }
    }

    /// Moves to the next entry. False if there is none.
    #[inline]
    pub fn step(&mut self) -> bool {
        let has_next = self.next < self.entries.len();
        self.next += usize::from(has_next);
        has_next
    }

    /// The current entry.
    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        let (position, slot) = self.entries[self.next - 1];
        Entry::parse_unchecked(self.leaf_bytes(position), slot).expect("the leaf was validated")
    }
}

#[inline(always)]
fn leaf_bytes(batches: &[Batch], position: LeafPosition) -> &[u8] {
    &batches[usize::from(position.batch)].bytes()[usize::from(position.index) * NODE_BYTES..][..NODE_BYTES]
}
