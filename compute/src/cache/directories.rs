//! The cached directories of leaves. Their bytes are in [`Blocks`], and a sharded map says which blocks each leaf has.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use farleaf_fabric::{FabricError, Memory};
use farleaf_layout::{Address, Bookmark, Candidates, Header, NodeRef, Slot, mix};
use parking_lot::Mutex;

use super::blocks::{Blocks, Chain};
use super::clock::{ClockMap, Evictable};

const SHARDS: usize = 16;
/// How far over the budget free blocks may take the memory that is held.
const SLACK_BYTES: usize = 2 * Memory::HUGE_PAGE_BYTES;

pub struct Directories {
    blocks: Arc<Blocks>,
    shards: [CachePadded<Mutex<ClockMap<Chain>>>; SHARDS],
    shard_budget_bytes: AtomicUsize,
}

/// How full a leaf was when its directory was cached.
#[derive(PartialEq, Eq)]
pub struct Occupancy {
    pub entries: usize,
    pub header_bytes: usize,
    /// Where the lowest entry starts, or 0 if none is known.
    pub lowest_entry: usize,
}

impl Evictable for Chain {
    fn take_used_flag(&self) -> bool {
        Chain::take_used_flag(self)
    }
}

impl Directories {
    pub fn new(budget_bytes: usize) -> Result<Self, FabricError> {
        Ok(Self {
            blocks: Arc::new(Blocks::new(budget_bytes)?),
            shards: Default::default(),
            shard_budget_bytes: AtomicUsize::new(budget_bytes / SHARDS),
        })
    }

    pub fn bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().bytes()).sum()
    }

    pub fn set_budget(&self, budget_bytes: usize) {
        let each = budget_bytes / SHARDS;
        if each < self.shard_budget_bytes.swap(each, Relaxed) {
            self.shards.iter().for_each(|shard| shard.lock().shrink_to(each));
        }
    }

    /// Returns memory to the system after the budget has shrunk, as it does when more inner nodes are cached.
    pub fn trim(&self) {
        let excess = |bytes: usize| {
            let (touched, free) = self.blocks.touched_and_free_bytes();
            (touched, (bytes + free).saturating_sub(self.shard_budget_bytes.load(Relaxed) * SHARDS))
        };
        if excess(self.bytes()).1 > SLACK_BYTES {
            // Blocks are allocated and freed only under these locks, so none is while all are held.
            let mut shards = self.shards.each_ref().map(|shard| shard.lock());
            let (touched, excess) = excess(shards.iter().map(|shard| shard.bytes()).sum());
            let end = touched.saturating_sub(excess) / Memory::HUGE_PAGE_BYTES * Memory::HUGE_PAGE_BYTES;
            shards.iter_mut().for_each(|shard| shard.retain(|chain| chain.is_below(end)));
            self.blocks.truncate(end);
        }
    }

    /// See [`Blocks::huge_page_job`].
    pub fn huge_page_job(&self) -> Option<impl FnOnce() + Send + use<>> {
        self.blocks.huge_page_job()
    }

    fn shard(&self, address: Address) -> &Mutex<ClockMap<Chain>> {
        &self.shards[mix(address.word()) as usize % SHARDS]
    }

    fn first_block(&self, leaf: NodeRef) -> Option<u32> {
        self.shard(leaf.address).lock().get(leaf.address).map(Chain::first)
    }

    /// `None` if the directory is not cached.
    pub fn occupancy(&self, leaf: NodeRef, bookmark: &Bookmark) -> Option<Occupancy> {
        let read = || {
            let (mut entries, mut lowest) = (0, Slot::default().to_bytes());
            let header_bytes = self.blocks.read(bookmark.get(), leaf.generation, |slots| {
                let count = slots.iter().filter(|&&bytes| bytes != Slot::default().to_bytes()).count();
                (entries, lowest) = (entries + count, slots[..count].last().copied().unwrap_or(lowest));
            })?;
            Some(Occupancy { entries, header_bytes, lowest_entry: Slot::from_bytes(lowest).offset() })
        };
        read().or_else(|| {
            bookmark.set(self.first_block(leaf)?);
            read()
        })
    }

    /// Calls `visit` with each slot, and returns the size of the leaf's header. `None` if it is not cached.
    #[inline]
    pub fn for_each_slot(&self, leaf: NodeRef, mut visit: impl FnMut(Slot)) -> Option<usize> {
        self.blocks.read(self.first_block(leaf)?, leaf.generation, |slots| {
            slots
                .iter()
                .map(|&bytes| Slot::from_bytes(bytes))
                .take_while(|&slot| slot != Slot::default())
                .for_each(&mut visit);
        })
    }

    #[inline]
    pub fn prefetch(&self, bookmark: &Bookmark) {
        self.blocks.prefetch(bookmark.get());
    }

    /// The slots with this fingerprint, and the header's size. It takes no lock if the bookmark is right.
    #[inline(always)]
    pub fn search(
        &self,
        leaf: NodeRef,
        bookmark: &Bookmark,
        fingerprint: u16,
    ) -> Option<(Candidates, usize)> {
        let found = self.blocks.search(bookmark.get(), leaf.generation, fingerprint);
        let (slots, header_bytes) =
            found.or_else(|| self.search_and_bookmark(leaf, bookmark, fingerprint))?;
        Some((slots?, header_bytes))
    }

    #[cold]
    fn search_and_bookmark(
        &self,
        leaf: NodeRef,
        bookmark: &Bookmark,
        fingerprint: u16,
    ) -> Option<(Option<Candidates>, usize)> {
        bookmark.set(self.first_block(leaf)?);
        self.blocks.search(bookmark.get(), leaf.generation, fingerprint)
    }

    /// Caches the directory in a header that has just been read, if it is a leaf's.
    pub fn update_from(&self, header: &Header<'_>) {
        if header.shape.height == 0 {
            self.insert(header.node, header.bytes(), header.slots());
        }
    }

    /// Like [`Self::insert`], with no lock and no search if the directory is still in `block`.
    #[inline]
    pub fn insert_in_block(
        &self,
        block: u32,
        leaf: NodeRef,
        header_bytes: usize,
        slots: impl ExactSizeIterator<Item = Slot> + Clone,
    ) {
        if !self.blocks.overwrite(block, leaf.generation, header_bytes, slots.clone()) {
            self.insert(leaf, header_bytes, slots);
        }
    }

    pub fn insert(&self, leaf: NodeRef, header_bytes: usize, slots: impl ExactSizeIterator<Item = Slot>) {
        let mut shard = self.shard(leaf.address).lock();
        if let Some(chain) = shard.get(leaf.address).filter(|chain| chain.fits(slots.len())) {
            return chain.write(leaf.generation, header_bytes, slots);
        }
        shard.remove(leaf.address);
        let mut chain = Chain::new(self.blocks.clone());
        if chain.grow_to_fit(slots.len()) {
            chain.write(leaf.generation, header_bytes, slots);
            let bytes = chain.bytes();
            shard.insert(leaf.address, chain, bytes, self.shard_budget_bytes.load(Relaxed));
        }
    }

    pub fn remove(&self, address: Address) {
        self.shard(address).lock().remove(address);
    }
}

#[cfg(test)]
mod tests {
    use farleaf_layout::{NODE_BYTES, ServerId};

    use super::*;

    const MIB: usize = 1 << 20;

    fn leaf(number: u32) -> NodeRef {
        let address = Address::new(ServerId(0), u64::from(number) * NODE_BYTES as u64);
        NodeRef { address, generation: mix(u64::from(number) + 1) }
    }

    fn slot(number: u32) -> Slot {
        Slot::from_bytes((number + 1).to_le_bytes())
    }

    #[test]
    fn memory_follows_a_budget_that_falls_and_what_is_left_is_right() {
        let directories = Directories::new(32 * MIB).unwrap();
        let fill = || {
            (0..200_000).for_each(|number| directories.insert(leaf(number), 128, [slot(number)].into_iter()))
        };
        let touched = || directories.blocks.touched_and_free_bytes().0;
        fill();
        assert!(touched() > 20 * MIB);
        directories.set_budget(8 * MIB);
        directories.trim();
        fill();
        assert!(touched() <= 8 * MIB && directories.bytes() > 7 * MIB);
        let is_kept = |&number: &u32| {
            directories.for_each_slot(leaf(number), |kept| assert_eq!(kept, slot(number))).is_some()
        };
        assert!((0..200_000).filter(is_kept).count() > 20_000);
    }
}
