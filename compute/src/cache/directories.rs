//! The directories of leaves, as they once were.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use farleaf_fabric::FabricError;
use farleaf_layout::{Address, Candidates, Header, NodeRef, Slot, mix};
use parking_lot::Mutex;

use super::blocks::{Blocks, Chain};
use super::clock::{Bookmark, Clock, Evictable};

const SHARDS: usize = 16;

pub struct Directories {
    blocks: Arc<Blocks>,
    shards: [CachePadded<Mutex<Clock<Chain>>>; SHARDS],
    shard_budget_bytes: AtomicUsize,
}

impl Evictable for Chain {
    fn take_use(&self) -> bool {
        Chain::take_use(self)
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

    /// See [`Blocks::tidying`].
    pub fn tidying(&self) -> Option<impl FnOnce() + Send + use<>> {
        self.blocks.tidying()
    }

    fn shard(&self, address: Address) -> &Mutex<Clock<Chain>> {
        &self.shards[mix(address.word()) as usize % SHARDS]
    }

    fn first_block(&self, leaf: NodeRef) -> Option<u32> {
        self.shard(leaf.address).lock().get(leaf.address).map(Chain::first)
    }

    /// About how many entries a leaf has.
    pub fn entries(&self, leaf: NodeRef) -> Option<usize> {
        self.shard(leaf.address).lock().get(leaf.address).map(|chain| chain.entries)
    }

    /// Shows `look` each slot, and returns the header's size.
    #[inline]
    pub fn read(&self, leaf: NodeRef, mut look: impl FnMut(Slot)) -> Option<usize> {
        self.blocks.read(self.first_block(leaf)?, leaf.generation, |slots| {
            slots
                .iter()
                .map(|&bytes| Slot::from_bytes(bytes))
                .take_while(|&slot| slot != Slot::default())
                .for_each(&mut look);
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

    /// Keeps the directory of a leaf's header that was just read.
    pub fn note(&self, header: &Header<'_>) {
        if header.shape.height == 0 {
            self.keep(header.node, header.bytes(), header.slots());
        }
    }

    pub fn keep(&self, leaf: NodeRef, header_bytes: usize, slots: impl ExactSizeIterator<Item = Slot>) {
        let mut shard = self.shard(leaf.address).lock();
        if let Some(chain) = shard.get_mut(leaf.address).filter(|chain| chain.fits(slots.len())) {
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

    pub fn forget(&self, address: Address) {
        self.shard(address).lock().remove(address);
    }
}
