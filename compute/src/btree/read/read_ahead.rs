//! The leaves that a scan expects to need next, and which of their bytes to read.

use std::ops::Range;

use farleaf_fabric::{Batch, Link, Verb};
use farleaf_layout::{Geometry, Header, NodeRef, round_to_word};

use crate::btree::node::header_bytes_to_read;
use crate::cache::{Cache, Occupancy};

/// The most that a link prefetches at a time.
const PREFETCH_BYTES: usize = 512;
/// How many entries a leaf is taken to have when its directory is not cached.
const UNCACHED_ENTRIES: usize = 32;

/// A leaf that a scan is likely to reach, with what the cache knows about it.
pub struct ReadAhead {
    pub leaf: NodeRef,
    /// The cache block that has its directory, or 0.
    pub block: u32,
    pub occupancy: Option<Occupancy>,
}

impl ReadAhead {
    pub fn expected_entries(&self) -> usize {
        self.occupancy.as_ref().map_or(UNCACHED_ENTRIES, |occupancy| occupancy.entries)
    }

    /// All of the leaf but most of the free space between its header and its entries. If that space has been used
    /// since the cache saw it, the leaf fails validation and is read again.
    fn parts(&self, geometry: &Geometry) -> [Range<usize>; 2] {
        // The margin covers a few inserts by other clients.
        let (end, margin) = (geometry.node_bytes, round_to_word(geometry.node_bytes / 16));
        let gap = self.occupancy.as_ref().map_or(end..end, |occupancy| {
            header_bytes_to_read(geometry, occupancy.header_bytes)
                ..occupancy.lowest_entry.saturating_sub(margin)
        });
        if gap.len() < margin { [0..end, 0..0] } else { [0..gap.start, gap.end..end] }
    }

    /// Adds the READs that put the leaf at `at` in the batch's buffer.
    pub fn push_reads(&self, geometry: &Geometry, batch: &mut Batch, at: usize) {
        for part in self.parts(geometry).into_iter().filter(|part| !part.is_empty()) {
            let (remote, local) = (self.leaf.offset() + part.start as u64, at + part.start);
            batch.push(Verb::Read { remote, local, len: part.len() });
        }
    }

    /// Caches the directory that was just read, unless the cached one appears to be the same.
    pub fn refresh_cache(&self, cache: &Cache, header: &Header<'_>) {
        let lowest_entry = header.slots().next_back().map_or(0, |slot| slot.offset());
        let actual = Occupancy { entries: header.slots().len(), header_bytes: header.bytes(), lowest_entry };
        if self.occupancy != Some(actual) {
            cache.directories.insert_in_block(self.block, self.leaf, header.bytes(), header.slots());
        }
    }
}

/// On shared memory, loads the next leaf into the CPU's cache a little at a time while the current one is being
/// validated, so that the work hides the wait for memory.
pub struct LeafPrefetch<'a> {
    link: &'a dyn Link,
    offset: u64,
    parts: [Range<usize>; 2],
    /// How far the prefetch lags behind the validation.
    lag_bytes: usize,
}

impl<'a> LeafPrefetch<'a> {
    pub fn new(link: &'a dyn Link, geometry: &Geometry, next: &ReadAhead) -> Self {
        Self { link, offset: next.leaf.offset(), parts: next.parts(geometry), lag_bytes: PREFETCH_BYTES }
    }

    /// Prefetches the header and the upper half, which nearly every leaf uses, without looking at its directory.
    pub fn likely_parts(link: &dyn Link, geometry: &Geometry, leaf: NodeRef) {
        let starts = (geometry.node_bytes / 2..geometry.node_bytes).step_by(PREFETCH_BYTES);
        std::iter::once(0)
            .chain(starts)
            .for_each(|start| link.prefetch(leaf.offset() + start as u64, PREFETCH_BYTES));
    }

    /// Keeps pace with the validation, which has covered `bytes` more.
    #[inline]
    pub fn advance(&mut self, bytes: usize) {
        self.lag_bytes += bytes;
        if self.lag_bytes >= PREFETCH_BYTES
            && let Some(part) = self.parts.iter_mut().find(|part| part.start < part.end)
        {
            let len = part.len().min(PREFETCH_BYTES);
            self.link.prefetch(self.offset + part.start as u64, len);
            (part.start, self.lag_bytes) = (part.start + len, self.lag_bytes - len);
        }
    }
}
