//! The client's bounded cache of inner nodes and leaf directories. It does no I/O.
//!
//! A leaf's *directory* is the list of its slots, each of which has a key's fingerprint and the position of its entry.
//! With the inner nodes and the directory cached, a client can go straight to a key's entry.
//!
//! Everything here is only a hint. Fence keys, generations and checksums expose whatever is stale, so nothing ever has
//! to be invalidated for the sake of correctness. Inner nodes have first call on the budget, and directories get the
//! rest.
//!
//! A lookup in a large cache is dominated by CPU cache misses. To avoid those of a hash table, each child pointer of a
//! cached node has a [`Bookmark`], which remembers where the child was last found in this cache.

mod blocks;
mod clock;
mod directories;

use std::sync::PoisonError;

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::prefetch_value;
use farleaf_layout::{Address, Bookmark, Candidates, Header, Inner, NodeRef, Slot, Target};
use smallvec::SmallVec;

use self::clock::{ClockMap, Evictable};
use self::directories::Directories;
pub use self::directories::Occupancy;

const ROOT_BOOKMARKS: usize = 32;

/// The slots that may hold some keys.
pub type Slots = SmallVec<[Slot; 4]>;

/// Where the cache says that a key's entry is.
#[derive(Clone, Copy)]
pub struct CachedLocation {
    pub leaf: NodeRef,
    /// The slots that have the key's fingerprint.
    pub slots: Candidates,
    pub header_bytes: usize,
    /// The block of the cache that has the leaf's directory.
    pub block: u32,
}

impl Evictable for Inner {}

pub struct Cache {
    budget_bytes: usize,
    nodes: ShardedLock<ClockMap<Inner>>,
    root_bookmarks: [Bookmark; ROOT_BOOKMARKS],
    pub directories: Directories,
}

/// The cached inner nodes, locked for reading.
pub struct InnerNodes<'a> {
    nodes: ShardedLockReadGuard<'a, ClockMap<Inner>>,
    cache: &'a Cache,
}

/// A leaf that the cached inner nodes lead to. Its directory is being prefetched.
#[derive(Clone, Copy)]
pub struct CachedLeaf<'a> {
    pub leaf: NodeRef,
    bookmark: &'a Bookmark,
}

impl InnerNodes<'_> {
    #[inline(always)]
    fn get(&self, node: NodeRef, bookmark: &Bookmark) -> Option<&Inner> {
        let found = self.nodes.get_bookmarked(node.address, bookmark);
        found.inspect(|&inner| prefetch_value(inner)).filter(|inner| inner.node == node)
    }

    /// Descends through cached nodes to the one just above `height`. A root that is no higher is returned itself.
    #[inline(always)]
    fn descend(&self, root: NodeRef, height: u8, target: Target<'_>) -> Option<&Inner> {
        let mut inner =
            self.get(root, &self.cache.root_bookmarks[(root.generation >> 32) as usize % ROOT_BOOKMARKS])?;
        while inner.height > height + 1 {
            let index = inner.find_with_prefetch(target, prefetch_value)?;
            inner = self
                .get(inner.child(index), inner.bookmark(index))
                .filter(|below| below.height + 1 == inner.height)?;
        }
        Some(inner)
    }

    /// The cached node at height 1 on the path to `target`.
    #[inline]
    pub fn parent_of_leaf(&self, root: NodeRef, target: Target<'_>) -> Option<&Inner> {
        self.descend(root, 0, target).filter(|inner| inner.height == 1)
    }

    /// The first half of locating a key. Doing it for many keys before the second half, [`Self::locate`], lets their
    /// CPU cache misses overlap.
    #[inline(always)]
    pub fn find_leaf(&self, root: NodeRef, key: &[u8]) -> Option<CachedLeaf<'_>> {
        let inner = self.descend(root, 0, Target::Key(key))?;
        let index =
            if inner.height == 0 { 0 } else { inner.find_with_prefetch(Target::Key(key), prefetch_value)? };
        self.cache.directories.prefetch(inner.bookmark(index));
        Some(CachedLeaf { leaf: inner.child(index), bookmark: inner.bookmark(index) })
    }

    /// Searches the leaf's directory for a fingerprint. `None` if it is not cached, or has too many matches.
    #[inline(always)]
    pub fn locate(
        &self,
        CachedLeaf { leaf, bookmark }: CachedLeaf<'_>,
        fingerprint: u16,
    ) -> Option<CachedLocation> {
        let (slots, header_bytes) = self.cache.directories.search(leaf, bookmark, fingerprint)?;
        Some(CachedLocation { leaf, slots, header_bytes, block: bookmark.get() })
    }
}

impl Cache {
    pub fn new(budget_bytes: usize) -> Result<Self> {
        let directories = Directories::new(budget_bytes)
            .map_err(|error| ErrorKind::Setup.because(format_args!("the cache: {error}")))?;
        Ok(Self {
            budget_bytes,
            nodes: ShardedLock::default(),
            root_bookmarks: Default::default(),
            directories,
        })
    }

    pub fn bytes(&self) -> usize {
        self.inner_nodes().nodes.bytes() + self.directories.bytes()
    }

    #[inline]
    pub fn inner_nodes(&self) -> InnerNodes<'_> {
        InnerNodes { nodes: self.nodes.read().unwrap_or_else(PoisonError::into_inner), cache: self }
    }

    fn nodes_mut(&self) -> ShardedLockWriteGuard<'_, ClockMap<Inner>> {
        self.nodes.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The node at `height` that the cached nodes lead to, and the address of the cached node that named it.
    pub fn route(&self, root: NodeRef, height: u8, target: Target<'_>) -> Option<(NodeRef, Address)> {
        let inner_nodes = self.inner_nodes();
        let inner = inner_nodes.descend(root, height, target)?;
        if inner.height <= height {
            return (inner.height == height).then_some((root, root.address));
        }
        Some((inner.child(inner.find(target)?), inner.node.address))
    }

    pub fn inner(&self, node: NodeRef) -> Option<Inner> {
        self.inner_nodes().nodes.get(node.address).filter(|inner| inner.node == node).cloned()
    }

    pub fn insert_inner(&self, inner: Inner) {
        let (heap_bytes, mut nodes) = (inner.heap_bytes(), self.nodes_mut());
        nodes.insert(inner.node.address, inner, heap_bytes, self.budget_bytes);
        self.directories.set_budget(self.budget_bytes - nodes.bytes());
    }

    /// Applies this client's own insert of a child to the cached copy of the parent, which saves reading it again.
    /// `header` is the parent's from before the insert.
    pub fn add_child(&self, header: &Header<'_>, separator: &[u8], child: NodeRef) {
        let is_current = |inner: &Inner| {
            inner.height == header.shape.height
                && inner.children() == header.slots().len()
                && inner.shape().covers(Target::Key(separator))
        };
        match self.inner(header.node).filter(is_current).and_then(|old| old.with_child(separator, child)) {
            Some(inner) => self.insert_inner(inner),
            None => self.remove_inner(header.node.address),
        }
    }

    pub fn remove_inner(&self, address: Address) {
        self.nodes_mut().remove(address);
    }

    /// Removes whatever is cached for an address.
    pub fn remove(&self, address: Address) {
        self.remove_inner(address);
        self.directories.remove(address);
    }
}

#[inline]
pub fn has_any_fingerprint(slot: Slot, fingerprints: &[u16]) -> bool {
    if let [only] = *fingerprints {
        slot.fingerprint() == only
    } else {
        fingerprints.contains(&slot.fingerprint())
    }
}

/// The slots whose fingerprint is one of `fingerprints`.
#[inline]
pub fn slots_matching(slots: impl Iterator<Item = Slot>, fingerprints: &[u16]) -> Slots {
    slots.filter(|&slot| has_any_fingerprint(slot, fingerprints)).collect()
}
