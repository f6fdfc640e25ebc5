//! The memory of the cached directories: blocks of equal size in one mapping, which are read without a lock.
//!
//! A large cache is far larger than the CPU's, so the aim is for a lookup to cost one CPU cache miss and, with huge
//! pages, no TLB miss. A reader may race a writer, or the reuse of a block. It then sees a mix of slots that were each
//! once true, which is no worse than a stale directory. The same holds for what two racing writers leave.
//!
//! A directory that needs several blocks is a chain of them. Each block is:
//!
//! ```text
//! 0 tag | 8 size of the leaf's header | 16 next block | 24 used flag, for eviction | 32 slots, then zeros
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use farleaf_fabric::{FabricError, Memory};
use farleaf_layout::{Candidates, SLOT_BYTES, SLOTS_MAX, Slot, word_at};
use parking_lot::Mutex;
use smallvec::SmallVec;

pub const BLOCK_BYTES: usize = 256;
const SLOTS_AT: usize = 32;
const USED_AT: u64 = 24;
/// A full leaf of 24 + 100 byte records fits one block.
const SLOTS_PER_BLOCK: usize = (BLOCK_BYTES - SLOTS_AT) / SLOT_BYTES;
const CHAIN_MAX: usize = SLOTS_MAX.div_ceil(SLOTS_PER_BLOCK);
const BYTES_MAX: usize = 64 << 30;

/// The pool of blocks. Block 0 is never allocated, and stands for none.
pub struct Blocks {
    memory: Memory,
    /// The highest block that was ever allocated, and those that have been freed since.
    free: Mutex<(u32, Vec<u32>)>,
    /// How much of the mapping, from its start, has been moved to huge pages.
    huge_bytes: AtomicU64,
}

#[inline]
fn offset_of(block: u32) -> u64 {
    u64::from(block) * BLOCK_BYTES as u64
}

/// Identifies a block's leaf, by its generation, and the block's index in its chain. A reader checks it to detect reuse.
#[inline]
fn tag(generation: u64, index: usize) -> u64 {
    generation ^ (index as u64) << 1
}

impl Blocks {
    /// Maps the whole budget. Only the pages that are used take up memory.
    pub fn new(budget_bytes: usize) -> Result<Self, FabricError> {
        let bytes = budget_bytes.min(BYTES_MAX).next_multiple_of(BLOCK_BYTES) + (1 + CHAIN_MAX) * BLOCK_BYTES;
        Ok(Self {
            memory: Memory::anonymous(bytes as u64)?,
            free: Mutex::default(),
            huge_bytes: AtomicU64::new(0),
        })
    }

    fn allocate(&self) -> Option<u32> {
        let (last, freed) = &mut *self.free.lock();
        freed.pop().or_else(|| {
            *last = Some(*last + 1).filter(|&block| offset_of(block) < self.memory.len())?;
            Some(*last)
        })
    }

    /// The memory that has been touched, and how much of it is in free blocks.
    pub fn touched_and_free_bytes(&self) -> (usize, usize) {
        let (last, freed) = &*self.free.lock();
        (offset_of(*last) as usize, freed.len() * BLOCK_BYTES)
    }

    /// Returns all the memory from `bytes` on to the system. No chain may have a block there.
    pub fn truncate(&self, bytes: usize) {
        let (last, freed) = &mut *self.free.lock();
        *last = (bytes / BLOCK_BYTES).saturating_sub(1) as u32;
        freed.retain(|block| block <= last);
        self.huge_bytes.fetch_min(bytes as u64, Relaxed);
        self.memory.discard(bytes as u64, self.memory.len() as usize - bytes);
    }

    /// A job that moves newly used memory to huge pages, if there is any. The kernel copies it, so the job blocks.
    pub fn huge_page_job(self: &Arc<Self>) -> Option<impl FnOnce() + Send + use<>> {
        let allocated_bytes = offset_of(self.free.lock().0);
        let end = allocated_bytes - allocated_bytes % Memory::HUGE_PAGE_BYTES as u64;
        let (start, this) = (self.huge_bytes.fetch_max(end, Relaxed), self.clone());
        (start < end).then_some(move || this.memory.use_huge_pages(start, (end - start) as usize))
    }

    #[inline]
    pub fn prefetch(&self, block: u32) {
        self.memory.prefetch(offset_of(block), BLOCK_BYTES);
    }

    /// Calls `visit` with the slots of each block of the chain that starts at `first`, trailing zeros included, and
    /// returns the size of the leaf's header. `None` unless the chain belongs to the leaf of this generation.
    #[inline(always)]
    pub fn read(
        &self,
        first: u32,
        generation: u64,
        mut visit: impl FnMut(&[[u8; SLOT_BYTES]]),
    ) -> Option<usize> {
        let (mut block, mut bytes) = (first, [0; BLOCK_BYTES]);
        for index in 0..CHAIN_MAX {
            self.memory.read(offset_of(block), &mut bytes);
            if word_at(&bytes, 0) != tag(generation, index) {
                break;
            }
            if word_at(&bytes, USED_AT as usize) == 0 {
                self.memory.store(offset_of(block) + USED_AT, 1);
            }
            visit(bytes[SLOTS_AT..].as_chunks().0);
            block = word_at(&bytes, 16) as u32;
            if block == 0 {
                return Some(word_at(&bytes, 8) as usize);
            }
        }
        None
    }

    /// The slots with this fingerprint unless there are too many, and the header's size.
    #[inline(always)]
    pub fn search(
        &self,
        first: u32,
        generation: u64,
        fingerprint: u16,
    ) -> Option<(Option<Candidates>, usize)> {
        let mut found = Some(Candidates::default());
        let header_bytes = self.read(first, generation, |slots| {
            let more = Candidates::among(slots.iter().map(|&bytes| Slot::from_bytes(bytes)), fingerprint);
            found = found.zip(more).and_then(|(found, more)| found.and(more));
        })?;
        Some((found, header_bytes))
    }

    /// Replaces a directory in place. False unless `block` is its whole chain, and has room for `slots`.
    #[inline]
    pub fn overwrite(
        &self,
        block: u32,
        generation: u64,
        header_bytes: usize,
        slots: impl ExactSizeIterator<Item = Slot>,
    ) -> bool {
        let word = |at| self.memory.load(offset_of(block) + at);
        let fits = slots.len() <= SLOTS_PER_BLOCK && word(0) == tag(generation, 0) && word(16) == 0;
        if fits {
            // The tag is left alone, in case the block has just been freed.
            self.memory.write(offset_of(block) + 8, &encode_block([0, header_bytes as u64, 0], slots)[8..]);
        }
        fits
    }
}

/// A block with as many of `slots` as it holds.
#[inline]
fn encode_block([tag, header_bytes, next]: [u64; 3], slots: impl Iterator<Item = Slot>) -> [u8; BLOCK_BYTES] {
    let mut bytes = [0; BLOCK_BYTES];
    let (head, rest) = bytes.split_at_mut(SLOTS_AT);
    head.copy_from_slice([tag, header_bytes, next, 1].map(u64::to_le_bytes).as_flattened());
    rest.as_chunks_mut().0.iter_mut().zip(slots).for_each(|(bytes, slot)| *bytes = slot.to_bytes());
    bytes
}

/// The blocks of one directory. They are freed when it is dropped.
pub struct Chain {
    pool: Arc<Blocks>,
    blocks: SmallVec<[u32; 4]>,
}

impl Chain {
    pub fn new(pool: Arc<Blocks>) -> Self {
        Self { pool, blocks: SmallVec::new() }
    }

    pub fn first(&self) -> u32 {
        self.blocks.first().copied().unwrap_or(0)
    }

    pub fn bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }

    pub fn is_below(&self, bytes: usize) -> bool {
        self.blocks.iter().all(|&block| offset_of(block) < bytes as u64)
    }

    /// Whether [`Self::write`] would need just the blocks that it has.
    pub fn fits(&self, entries: usize) -> bool {
        self.blocks.len() == entries.div_ceil(SLOTS_PER_BLOCK).max(1)
    }

    /// False if there are not enough blocks.
    pub fn grow_to_fit(&mut self, entries: usize) -> bool {
        while !self.fits(entries) {
            let Some(block) = self.pool.allocate() else { return false };
            self.blocks.push(block);
        }
        true
    }

    pub fn write(&self, generation: u64, header_bytes: usize, mut slots: impl Iterator<Item = Slot>) {
        for (index, &block) in self.blocks.iter().enumerate() {
            let next = self.blocks.get(index + 1).copied().unwrap_or(0);
            let bytes = encode_block([tag(generation, index), header_bytes as u64, next.into()], &mut slots);
            self.pool.memory.write(offset_of(block), &bytes);
        }
    }

    /// Whether it has been read since the last call.
    pub fn take_used_flag(&self) -> bool {
        self.pool.memory.compare_swap(offset_of(self.first()) + USED_AT, 1, 0) == 1
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        self.blocks.iter().for_each(|&block| self.pool.memory.store(offset_of(block), 0));
        self.pool.free.lock().1.extend(&self.blocks);
    }
}
