//! The bounded cache of inner nodes and leaf directories.
//!
//! All of it is hints. Fences, generations and checksums expose whatever is stale, so nothing here is
//! ever invalidated for the sake of correctness. Inner nodes come first; directories get what is left.

mod clock;
mod inner;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use farleaf_layout::{Address, Header, NodeRef, Slot, Target, mix};
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use self::clock::Clock;
pub use self::inner::{Inner, common_prefix, head};

const SHARDS: usize = 16;

/// The slots that may hold some keys.
pub type Slots = SmallVec<[Slot; 4]>;

/// A leaf's directory, as it once was.
pub struct Directory {
    generation: u64,
    pub header_bytes: usize,
    pub slots: Box<[Slot]>,
}

pub struct Cache {
    budget_bytes: usize,
    inner: RwLock<Clock<Arc<Inner>>>,
    /// What each shard of directories may take.
    shard_budget_bytes: AtomicUsize,
    directories: [CachePadded<Mutex<Clock<Directory>>>; SHARDS],
}

impl Cache {
    pub fn new(budget_bytes: usize) -> Self {
        Self {
            budget_bytes,
            inner: RwLock::default(),
            shard_budget_bytes: AtomicUsize::new(budget_bytes / SHARDS),
            directories: Default::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.inner.read().bytes() + self.directories.iter().map(|shard| shard.lock().bytes()).sum::<usize>()
    }

    /// The node at `height` that cached nodes alone lead to, and the address of the last of them.
    #[inline]
    pub fn route(&self, root: NodeRef, height: u8, target: Target<'_>) -> Option<(NodeRef, Address)> {
        let cached = self.inner.read();
        let get = |node: NodeRef| cached.get(node.address).filter(|inner| inner.node == node);
        let mut inner = get(root)?;
        if inner.height <= height {
            return (inner.height == height).then_some((root, root.address));
        }
        loop {
            let child = inner.children()[inner.find(target)?];
            if inner.height == height + 1 {
                return Some((child, inner.node.address));
            }
            inner = get(child).filter(|below| below.height + 1 == inner.height)?;
        }
    }

    pub fn inner(&self, node: NodeRef) -> Option<Arc<Inner>> {
        self.inner.read().get(node.address).filter(|inner| inner.node == node).cloned()
    }

    pub fn keep_inner(&self, inner: Arc<Inner>) {
        let mut cached = self.inner.write();
        let heap_bytes = inner.heap_bytes();
        cached.insert(inner.node.address, inner, heap_bytes, self.budget_bytes);
        let shard_budget_bytes = (self.budget_bytes - cached.bytes()) / SHARDS;
        if shard_budget_bytes < self.shard_budget_bytes.swap(shard_budget_bytes, Relaxed) {
            self.directories.iter().for_each(|shard| shard.lock().shrink_to(shard_budget_bytes));
        }
    }

    pub fn forget_inner(&self, address: Address) {
        self.inner.write().remove(address);
    }

    #[inline]
    fn shard(&self, address: Address) -> &Mutex<Clock<Directory>> {
        &self.directories[mix(address.word()) as usize % SHARDS]
    }

    #[inline]
    pub fn with_directory<T>(&self, leaf: NodeRef, look: impl FnOnce(&Directory) -> T) -> Option<T> {
        self.shard(leaf.address)
            .lock()
            .get(leaf.address)
            .filter(|directory| directory.generation == leaf.generation)
            .map(look)
    }

    pub fn keep_directory(&self, leaf: NodeRef, header_bytes: usize, slots: impl Iterator<Item = Slot>) {
        let directory = Directory { generation: leaf.generation, header_bytes, slots: slots.collect() };
        let heap_bytes = size_of_val(&*directory.slots);
        self.shard(leaf.address).lock().insert(
            leaf.address,
            directory,
            heap_bytes,
            self.shard_budget_bytes.load(Relaxed),
        );
    }

    /// Keeps the directory of a header that was just read, unless the cache has it already.
    #[inline]
    pub fn note(&self, header: &Header<'_>) {
        let is_current = |directory: &Directory| header.slots().eq(directory.slots.iter().copied());
        if header.shape.height == 0 && self.with_directory(header.node, is_current) != Some(true) {
            self.keep_directory(header.node, header.bytes(), header.slots());
        }
    }

    /// Forgets all about a node that is gone.
    pub fn forget(&self, address: Address) {
        self.forget_inner(address);
        self.shard(address).lock().remove(address);
    }
}

/// The slots whose fingerprint is one of `fingerprints`.
#[inline]
pub fn matching(slots: impl Iterator<Item = Slot>, fingerprints: &[u16]) -> Slots {
    match *fingerprints {
        [only] => slots.filter(|slot| slot.fingerprint() == only).collect(),
        _ => slots.filter(|slot| fingerprints.contains(&slot.fingerprint())).collect(),
    }
}
