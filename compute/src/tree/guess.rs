//! A leaf that a scan is likely to come to, and how to read it by what the cache has about it.

use std::ops::Range;

use farleaf_fabric::{Batch, Link, Verb};
use farleaf_layout::{Geometry, Header, NodeRef, round_to_word};

use super::read::header_bytes_to_read;
use crate::cache::{Cache, Fill};

/// The most that a link prefetches at a time.
const PREFETCH_BYTES: usize = 512;

pub(super) struct Guess {
    pub leaf: NodeRef,
    /// Where the cache has the directory, or 0.
    pub block: u32,
    pub fill: Option<Fill>,
}

impl Guess {
    pub fn entries(&self) -> usize {
        self.fill.as_ref().map_or(32, |fill| fill.entries)
    }

    /// All of the leaf but most of its free room. If that has been used since, the leaf fails its checks.
    fn parts(&self, geometry: &Geometry) -> [Range<usize>; 2] {
        // The slack covers a few inserts by others.
        let (end, slack) = (geometry.node_bytes, round_to_word(geometry.node_bytes / 16));
        let gap = self.fill.as_ref().map_or(end..end, |fill| {
            header_bytes_to_read(geometry, fill.header_bytes)..fill.floor.saturating_sub(slack)
        });
        if gap.len() < slack { [0..end, 0..0] } else { [0..gap.start, gap.end..end] }
    }

    /// Adds the READs that put the leaf at `at` in `batch`.
    pub fn want(&self, geometry: &Geometry, batch: &mut Batch, at: usize) {
        for part in self.parts(geometry).into_iter().filter(|part| !part.is_empty()) {
            let (remote, local) = (self.leaf.offset() + part.start as u64, at + part.start);
            batch.push(Verb::Read { remote, local, len: part.len() });
        }
    }

    /// Tells the cache what the leaf is really like, unless it seems to know.
    pub fn correct(&self, cache: &Cache, header: &Header<'_>) {
        let floor = header.slots().next_back().map_or(0, |slot| slot.offset());
        if self.fill != Some(Fill { entries: header.slots().len(), header_bytes: header.bytes(), floor }) {
            cache.directories.keep_in(self.block, self.leaf, header.bytes(), header.slots());
        }
    }
}

/// Loads a leaf on shared memory into the CPU's cache bit by bit, so that other work hides the wait.
pub(super) struct Prefetch<'a> {
    link: &'a dyn Link,
    offset: u64,
    parts: [Range<usize>; 2],
    /// The bytes that [`Self::advance`] has been asked for and has not started on.
    owed: usize,
}

impl<'a> Prefetch<'a> {
    pub fn new(link: &'a dyn Link, geometry: &Geometry, guess: &Guess) -> Self {
        Self { link, offset: guess.leaf.offset(), parts: guess.parts(geometry), owed: PREFETCH_BYTES }
    }

    /// Starts on the parts that nearly every leaf uses, without waiting for its directory.
    pub fn blindly(link: &dyn Link, geometry: &Geometry, leaf: NodeRef) {
        let starts = (geometry.node_bytes / 2..geometry.node_bytes).step_by(PREFETCH_BYTES);
        std::iter::once(0)
            .chain(starts)
            .for_each(|start| link.prefetch(leaf.offset() + start as u64, PREFETCH_BYTES));
    }

    #[inline]
    pub fn advance(&mut self, bytes: usize) {
        self.owed += bytes;
        if self.owed >= PREFETCH_BYTES
            && let Some(part) = self.parts.iter_mut().find(|part| part.start < part.end)
        {
            let len = part.len().min(PREFETCH_BYTES);
            self.link.prefetch(self.offset + part.start as u64, len);
            (part.start, self.owed) = (part.start + len, self.owed - len);
        }
    }
}
