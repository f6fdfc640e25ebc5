//! The bounded cache of inner nodes and leaf directories.
//!
//! All of it is hints. Fences, generations and checksums expose whatever is stale, so nothing here is
//! ever invalidated for the sake of correctness. Inner nodes come first; directories get what is left.

mod blocks;
mod clock;
mod directories;

use std::sync::PoisonError;

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::prefetch_value;
use farleaf_layout::{Address, Bookmark, Candidates, Header, Inner, NodeRef, Slot, Target};
use smallvec::SmallVec;

use self::clock::{Clock, Evictable};
use self::directories::Directories;
pub use self::directories::Fill;

const ROOT_BOOKMARKS: usize = 32;

/// The slots that may hold some keys.
pub type Slots = SmallVec<[Slot; 4]>;

/// Where a key's entry is, by the cache's word.
#[derive(Clone, Copy)]
pub struct Aim {
    pub leaf: NodeRef,
    pub slots: Candidates,
    pub header_bytes: usize,
    /// Where the directory is kept.
    pub block: u32,
}

impl Evictable for Inner {}

pub struct Cache {
    budget_bytes: usize,
    parents: ShardedLock<Clock<Inner>>,
    roots: [Bookmark; ROOT_BOOKMARKS],
    pub directories: Directories,
}

/// The inner nodes, locked for reading.
pub struct Routes<'a> {
    parents: ShardedLockReadGuard<'a, Clock<Inner>>,
    cache: &'a Cache,
}

/// A leaf whose directory is on its way into the CPU's cache.
#[derive(Clone, Copy)]
pub struct Lead<'a> {
    pub leaf: NodeRef,
    bookmark: &'a Bookmark,
}

impl Routes<'_> {
    #[inline(always)]
    fn get(&self, node: NodeRef, bookmark: &Bookmark) -> Option<&Inner> {
        let found = self.parents.get_bookmarked(node.address, bookmark);
        found.inspect(|&inner| prefetch_value(inner)).filter(|inner| inner.node == node)
    }

    /// The node just above `height` that cached nodes alone lead to, or the root if that is no higher.
    #[inline(always)]
    fn descend(&self, root: NodeRef, height: u8, target: Target<'_>) -> Option<&Inner> {
        let mut inner =
            self.get(root, &self.cache.roots[(root.generation >> 32) as usize % ROOT_BOOKMARKS])?;
        while inner.height > height + 1 {
            let index = inner.find_with_prefetch(target, prefetch_value)?;
            inner = self
                .get(inner.child(index), inner.bookmark(index))
                .filter(|below| below.height + 1 == inner.height)?;
        }
        Some(inner)
    }

    /// The parent of leaves that cached nodes alone lead to, if it is cached itself.
    #[inline]
    pub fn parent_of(&self, root: NodeRef, target: Target<'_>) -> Option<&Inner> {
        self.descend(root, 0, target).filter(|inner| inner.height == 1)
    }

    /// The first half of finding a key. Doing it for many keys before the second lets their misses overlap.
    #[inline(always)]
    pub fn lead(&self, root: NodeRef, key: &[u8]) -> Option<Lead<'_>> {
        let inner = self.descend(root, 0, Target::Key(key))?;
        let index =
            if inner.height == 0 { 0 } else { inner.find_with_prefetch(Target::Key(key), prefetch_value)? };
        self.cache.directories.prefetch(inner.bookmark(index));
        Some(Lead { leaf: inner.child(index), bookmark: inner.bookmark(index) })
    }

    #[inline(always)]
    pub fn aim(&self, Lead { leaf, bookmark }: Lead<'_>, fingerprint: u16) -> Option<Aim> {
        let (slots, header_bytes) = self.cache.directories.search(leaf, bookmark, fingerprint)?;
        Some(Aim { leaf, slots, header_bytes, block: bookmark.get() })
    }
}

impl Cache {
    pub fn new(budget_bytes: usize) -> Result<Self> {
        let directories = Directories::new(budget_bytes)
            .map_err(|error| ErrorKind::Setup.because(format_args!("the cache: {error}")))?;
        Ok(Self { budget_bytes, parents: ShardedLock::default(), roots: Default::default(), directories })
    }

    pub fn bytes(&self) -> usize {
        self.routes().parents.bytes() + self.directories.bytes()
    }

    #[inline]
    pub fn routes(&self) -> Routes<'_> {
        Routes { parents: self.parents.read().unwrap_or_else(PoisonError::into_inner), cache: self }
    }

    fn parents_mut(&self) -> ShardedLockWriteGuard<'_, Clock<Inner>> {
        self.parents.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The node at `height` that cached nodes alone lead to, and the address of the last of them.
    pub fn route(&self, root: NodeRef, height: u8, target: Target<'_>) -> Option<(NodeRef, Address)> {
        let routes = self.routes();
        let inner = routes.descend(root, height, target)?;
        if inner.height <= height {
            return (inner.height == height).then_some((root, root.address));
        }
        Some((inner.child(inner.find(target)?), inner.node.address))
    }

    pub fn inner(&self, node: NodeRef) -> Option<Inner> {
        self.routes().parents.get(node.address).filter(|inner| inner.node == node).cloned()
    }

    pub fn keep_inner(&self, inner: Inner) {
        let (heap_bytes, mut parents) = (inner.heap_bytes(), self.parents_mut());
        parents.insert(inner.node.address, inner, heap_bytes, self.budget_bytes);
        self.directories.set_budget(self.budget_bytes - parents.bytes());
    }

    /// Follows this client's own write of a child into the node of `header`, which saves reading it again.
    pub fn add_child(&self, header: &Header<'_>, separator: &[u8], child: NodeRef) {
        let is_current = |inner: &Inner| {
            inner.height == header.shape.height
                && inner.children() == header.slots().len()
                && inner.shape().covers(Target::Key(separator))
        };
        match self.inner(header.node).filter(is_current).and_then(|old| old.with_child(separator, child)) {
            Some(inner) => self.keep_inner(inner),
            None => self.forget_inner(header.node.address),
        }
    }

    pub fn forget_inner(&self, address: Address) {
        self.parents_mut().remove(address);
    }

    /// Forgets all about a node that is gone.
    pub fn forget(&self, address: Address) {
        self.forget_inner(address);
        self.directories.forget(address);
    }
}

#[inline]
pub fn has_one_of(slot: Slot, fingerprints: &[u16]) -> bool {
    if let [only] = *fingerprints {
        slot.fingerprint() == only
    } else {
        fingerprints.contains(&slot.fingerprint())
    }
}

/// The slots whose fingerprint is one of `fingerprints`.
#[inline]
pub fn matching(slots: impl Iterator<Item = Slot>, fingerprints: &[u16]) -> Slots {
    slots.filter(|&slot| has_one_of(slot, fingerprints)).collect()
}
