//! The directories of leaves, as they once were.
//!
//! A large cache is far beyond the CPU's own, so the aim is one miss for each lookup: slots sit inline, and a
//! [`Bookmark`] stands in for the hash table.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use farleaf_layout::{Address, NodeRef, Slot, mix};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::clock::Clock;

const SHARDS: usize = 16;
/// A full leaf of 24 + 100 byte records.
const INLINE_SLOTS: usize = 56;

pub struct Directory {
    generation: u64,
    pub header_bytes: usize,
    pub slots: SmallVec<[Slot; INLINE_SLOTS]>,
}

/// The shard and index at which a leaf's directory was last found.
#[derive(Default)]
pub struct Bookmark(AtomicU32);

impl Bookmark {
    #[inline]
    fn get(&self) -> (usize, usize) {
        let word = self.0.load(Relaxed) as usize;
        (word % SHARDS, word / SHARDS)
    }
}

pub struct Directories {
    shards: [CachePadded<Mutex<Clock<Directory>>>; SHARDS],
    shard_budget_bytes: AtomicUsize,
}

#[inline]
fn shard_of(address: Address) -> usize {
    mix(address.word()) as usize % SHARDS
}

impl Directories {
    pub fn new(budget_bytes: usize) -> Self {
        Self { shards: Default::default(), shard_budget_bytes: AtomicUsize::new(budget_bytes / SHARDS) }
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

    #[inline]
    pub fn with<T>(&self, leaf: NodeRef, look: impl FnOnce(&Directory) -> T) -> Option<T> {
        let shard = self.shards[shard_of(leaf.address)].lock();
        shard.get(leaf.address).filter(|directory| directory.generation == leaf.generation).map(look)
    }

    #[inline]
    pub fn prefetch(&self, bookmark: &Bookmark) {
        let (shard, index) = bookmark.get();
        self.shards[shard].lock().prefetch(index);
    }

    /// Like [`Self::with`], and sets the bookmark right.
    #[inline]
    pub fn with_bookmarked<T>(
        &self,
        leaf: NodeRef,
        bookmark: &Bookmark,
        look: impl FnOnce(&Directory) -> T,
    ) -> Option<T> {
        let (shard, (_, index)) = (shard_of(leaf.address), bookmark.get());
        let directories = self.shards[shard].lock();
        let directory = directories.get_at(index, leaf.address).or_else(|| {
            let index = directories.index_of(leaf.address)?;
            bookmark.0.store((index * SHARDS + shard) as u32, Relaxed);
            directories.get_at(index, leaf.address)
        });
        directory.filter(|directory| directory.generation == leaf.generation).map(look)
    }

    pub fn keep(&self, leaf: NodeRef, header_bytes: usize, slots: impl Iterator<Item = Slot>) {
        let mut directory = Directory { generation: leaf.generation, header_bytes, slots: slots.collect() };
        directory.slots.shrink_to_fit();
        let heap_bytes = if directory.slots.spilled() { size_of_val(&*directory.slots) + 16 } else { 0 };
        let budget_bytes = self.shard_budget_bytes.load(Relaxed);
        self.shards[shard_of(leaf.address)].lock().insert(leaf.address, directory, heap_bytes, budget_bytes);
    }

    pub fn forget(&self, address: Address) {
        self.shards[shard_of(address)].lock().remove(address);
    }
}
