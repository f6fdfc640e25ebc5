//! The leaves that a scan has in hand, and its place among their entries.

use farleaf_fabric::Batch;
use farleaf_layout::{Entry, NODE_BYTES, Node, NodeRef, Slot};
use smallvec::SmallVec;

use crate::KeyRange;

/// Enough for a few leaves of typical records.
const ITEMS_AT_FIRST: usize = 125;

/// Where a page has a leaf.
#[derive(Clone, Copy)]
pub(super) struct Place {
    batch: u8,
    /// How many leaves come before it in the batch.
    pub leaf: u8,
}

#[derive(Default)]
pub(super) struct Page {
    batches: SmallVec<[Batch; 4]>,
    items: Vec<(Place, Slot)>,
    /// The item after the current one.
    next: usize,
}

impl Page {
    pub fn clear(&mut self) {
        self.batches.clear();
        self.items.clear();
        self.next = 0;
    }

    pub fn entries(&self) -> usize {
        self.items.len()
    }

    /// Keeps a batch of leaves, and returns the place of the first.
    pub fn keep(&mut self, batch: Batch) -> Place {
        self.batches.push(batch);
        Place { batch: self.batches.len() as u8 - 1, leaf: 0 }
    }

    #[inline]
    pub fn bytes(&self, place: Place) -> &[u8] {
        bytes(&self.batches, place)
    }

    /// A leaf that has been validated.
    pub fn leaf(&self, place: Place, leaf: NodeRef) -> Node<'_> {
        Node::parse_unchecked(self.bytes(place), leaf).expect("the leaf was validated")
    }

    /// Appends the entries that a validated leaf has in `span`.
    pub fn add(&mut self, place: Place, leaf: NodeRef, span: &KeyRange, reverse: bool) {
        let whole = Node::parse_unchecked(bytes(&self.batches, place), leaf).expect("the leaf was validated");
        let first = self.items.len();
        self.items.reserve(ITEMS_AT_FIRST.saturating_sub(first));
        whole.in_order(&span.start, span.end.as_deref(), |slot| self.items.push((place, slot)));
        if reverse {
            self.items[first..].reverse();
        }
    }

    /// Moves to the next entry. False if there is none.
    #[inline]
    pub fn step(&mut self) -> bool {
        let has_next = self.next < self.items.len();
        self.next += usize::from(has_next);
        has_next
    }

    /// The entry that it has moved to.
    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        let (place, slot) = self.items[self.next - 1];
        Entry::parse_unchecked(self.bytes(place), slot).expect("the leaf was validated")
    }
}

#[inline(always)]
fn bytes(batches: &[Batch], place: Place) -> &[u8] {
    &batches[usize::from(place.batch)].bytes()[usize::from(place.leaf) * NODE_BYTES..][..NODE_BYTES]
}
