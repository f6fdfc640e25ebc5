//! Putting a node's entries in key order, for scans and splits.
//!
//! Entries are stored unsorted, so that an insert moves none of the others. Whoever needs them in order sorts them.

use smallvec::SmallVec;

use crate::{Entry, Node, SLOTS_MAX, Slot, Stored, common_prefix, entry, head};

/// A *rank* is a number that stands for a key while sorting. Its high bits are the first bits in which the
/// node's keys can differ, and these low bits are the index of the key's slot.
const INDEX_MASK: u64 = SLOTS_MAX.next_power_of_two() as u64 - 1;

impl<'a> Node<'a> {
    /// The keys and what is stored under them, in key order.
    pub fn sorted(&self) -> Vec<(&'a [u8], Stored<'a>)> {
        let mut sorted = Vec::with_capacity(self.header.slots().len());
        self.in_order(&[], None, |slot| {
            sorted.extend(Entry::parse_unchecked(self.image, slot).map(|entry| (entry.key, entry.stored)));
        });
        sorted
    }

    /// Calls `each` with the slots of the keys in `start..end`, in key order.
    #[inline]
    pub fn in_order(&self, start: &[u8], end: Option<&[u8]>, mut each: impl FnMut(Slot)) {
        let (shape, mut ranks) = (&self.header.shape, SmallVec::new());
        self.rank(&mut ranks);
        let below = |bound: &[u8]| ranks.partition_point(|&rank| self.key_of(rank) < bound);
        // Most leaves lie wholly inside a scan's range, and need no search.
        let first = if start <= shape.low { 0 } else { below(start) };
        let end = end.filter(|&end| shape.right.is_none_or(|right| end < right.fence));
        let ranks = &ranks[first..end.map_or(ranks.len(), below).max(first)];
        ranks.iter().for_each(|&rank| each(self.slot_of(rank)));
    }

    /// Fills `ranks` in key order. Sorting numbers is several times as fast as sorting keys, so keys are
    /// compared only where their ranks tie.
    fn rank(&self, ranks: &mut SmallVec<[u64; 64]>) {
        let shape = &self.header.shape;
        let shared = shape.right.map_or(0, |right| common_prefix(shape.low, right.fence));
        ranks.resize(self.header.slots().len(), 0);
        for ((rank, slot), index) in ranks.iter_mut().zip(self.header.slots()).zip(0..) {
            *rank =
                head(entry::key(self.image, slot).get(shared..).unwrap_or_default()) & !INDEX_MASK | index;
        }
        sort(ranks);
        for tied in ranks.chunk_by_mut(|a, b| a ^ b <= INDEX_MASK).filter(|tied| tied.len() > 1) {
            tied.sort_unstable_by_key(|&rank| self.key_of(rank));
        }
    }

    #[inline(always)]
    fn slot_of(&self, rank: u64) -> Slot {
        self.header.slot((rank & INDEX_MASK) as usize)
    }

    #[inline(always)]
    fn key_of(&self, rank: u64) -> &'a [u8] {
        entry::key(self.image, self.slot_of(rank))
    }
}

/// A split writes its entries in order, so most nodes start with a sorted run. Only the entries after that
/// run are sorted, and then merged into it from the back.
fn sort(ranks: &mut [u64]) {
    let mut earlier = ranks.chunk_by(|a, b| a < b).next().map_or(0, <[u64]>::len);
    let mut later = SmallVec::<[u64; 32]>::from_slice(&ranks[earlier..]);
    later.sort_unstable();
    let mut left = later.len();
    while earlier > 0 && left > 0 {
        let (old, new) = (ranks[earlier - 1], later[left - 1]);
        ranks[earlier + left - 1] = old.max(new);
        (earlier, left) = (earlier - usize::from(old > new), left - usize::from(old <= new));
    }
    ranks[..left].copy_from_slice(&later[..left]);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::node::image_of;
    use crate::{NodeRef, Rewrite, Right, Shape, TreeId};

    #[test]
    fn any_range_comes_in_key_order_however_alike_the_keys_are() {
        let (mut random, node) = (fastrand::Rng::with_seed(1), NodeRef::built_in_root(1, TreeId::DEFAULT));
        for round in 0..2000 {
            let mut key = || {
                let (middle, tail) = (vec![0; [0, 0, 6, 9][random.usize(..4)]], random.usize(..4));
                let tail = Vec::from_iter((0..tail).map(|_| [0, 1, 255][random.usize(..3)]));
                [&b"stem"[..round % 5], &middle, &tail].concat()
            };
            let (start, end) = (key(), Some(key()).filter(|_| round % 3 > 0));
            let mut keys = Vec::from_iter(BTreeSet::from_iter((0..round % 150 + 2).map(|_| key())));
            let fence = keys.pop_if(|_| round % 2 == 0);
            let right = fence.as_deref().map(|fence| Right { node, fence });
            let mut entries = Vec::from_iter(keys.iter().map(|key| (&key[..], Stored::plain(b""))));
            let sorted = random.usize(..=entries.len());
            random.shuffle(&mut entries);
            entries[..sorted].sort_by_key(|entry| entry.0);
            let shape = Shape { low: keys.first().map_or(&[], |key| key), right, ..Shape::EMPTY_ROOT };
            let image = image_of(node, &Rewrite { shape, entries: &entries });
            let (whole, mut found) = (Node::parse(&image, node).unwrap(), Vec::new());

            assert!(whole.sorted().iter().map(|entry| entry.0).eq(&keys));
            whole.in_order(&start, end.as_deref(), |slot| {
                found.push(Entry::parse(&image, node, slot).unwrap().key)
            });
            let is_wanted = |key: &&Vec<u8>| **key >= start && end.as_ref().is_none_or(|end| *key < end);
            assert_eq!(found, Vec::from_iter(keys.iter().filter(is_wanted)));
        }
    }
}
