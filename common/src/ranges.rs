//! A set of byte ranges, for allocators. Adjacent ranges are merged, and can be found by address or by length.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A set of disjoint byte ranges. Adjacent ones are merged, unless they meet at a multiple of `EDGE`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ranges<const EDGE: u64 = { u64::MAX }> {
    /// The end of each range, by its start.
    by_start: BTreeMap<u64, u64>,
    /// The length and the start of each range.
    by_length: BTreeSet<(u64, u64)>,
    bytes: u64,
}

impl<const EDGE: u64> Ranges<EDGE> {
    /// Adds a range that crosses no multiple of `EDGE` and overlaps nothing in the set.
    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start == end {
            return;
        }
        if !start.is_multiple_of(EDGE)
            && let Some(before) = self.containing(start - 1)
        {
            start = self.remove_entry(before).start;
        }
        if !end.is_multiple_of(EDGE)
            && let Some(after) = self.containing(end)
        {
            end = self.remove_entry(after).end;
        }
        self.add_entry(start..end);
    }

    /// Whether all of `range` is in the set.
    pub fn contains(&self, range: &Range<u64>) -> bool {
        !range.is_empty() && self.containing(range.start).is_some_and(|around| range.end <= around.end)
    }

    /// Takes `range` out, if all of it is in the set.
    pub fn remove(&mut self, range: &Range<u64>) -> bool {
        let Some(around) = self.containing(range.start).filter(|_| self.contains(range)) else {
            return false;
        };
        let around = self.remove_entry(around);
        self.add_entry(around.start..range.start);
        self.add_entry(range.end..around.end);
        true
    }

    /// The range at the lowest address.
    pub fn lowest(&self) -> Option<Range<u64>> {
        self.iter().next()
    }

    /// The shortest range of at least `bytes`.
    pub fn best_fit(&self, bytes: u64) -> Option<Range<u64>> {
        self.by_length.range((bytes, 0)..).next().map(|&(length, start)| start..start + length)
    }

    /// The size of all the ranges.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The ranges, by address.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Range<u64>> {
        self.by_start.iter().map(|(&start, &end)| start..end)
    }

    fn containing(&self, offset: u64) -> Option<Range<u64>> {
        self.by_start
            .range(..=offset)
            .next_back()
            .map(|(&start, &end)| start..end)
            .filter(|range| offset < range.end)
    }

    fn add_entry(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.by_start.insert(range.start, range.end);
            self.by_length.insert((range.end - range.start, range.start));
            self.bytes += range.end - range.start;
        }
    }

    fn remove_entry(&mut self, range: Range<u64>) -> Range<u64> {
        self.by_start.remove(&range.start);
        self.by_length.remove(&(range.end - range.start, range.start));
        self.bytes -= range.end - range.start;
        range
    }
}

#[cfg(test)]
mod tests {
    use farleaf_layout::REGION_BYTES;

    use super::*;

    #[test]
    fn matches_a_set_of_bytes_around_a_region_edge() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ranges, mut model) = (Ranges::<REGION_BYTES>::default(), BTreeSet::new());
        for _ in 0..5000 {
            let start = REGION_BYTES - 32 + random.u64(..64);
            let range = start..(start + random.u64(1..6)).min((start + 1).next_multiple_of(REGION_BYTES));
            if range.clone().all(|byte| !model.contains(&byte)) {
                model.extend(range.clone());
                ranges.insert(range);
            } else {
                let whole = range.clone().all(|byte| model.contains(&byte));
                assert_eq!(ranges.remove(&range), whole);
                model.retain(|byte| !whole || !range.contains(byte));
            }
            assert!(ranges.iter().flatten().eq(model.iter().copied()));
            assert_eq!(ranges.bytes(), model.len() as u64);
            assert!(ranges.iter().all(|range| range.start >= REGION_BYTES || range.end <= REGION_BYTES));
        }
    }
}
