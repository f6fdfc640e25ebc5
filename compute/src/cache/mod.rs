//! The bounded cache of inner nodes and leaf directories.
//!
//! All of it is hints. Fences, generations and checksums expose whatever is stale, so nothing here is
//! ever invalidated for the sake of correctness. Inner nodes come first; directories get what is left.

mod blocks;
mod clock;
mod directories;

use std::sync::{Arc, PoisonError};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::prefetch_value;
use farleaf_layout::{Address, Candidates, Header, Inner, NodeRef, Slot, Target};
use smallvec::SmallVec;

use self::clock::{Bookmark, Clock, Evictable};
use self::directories::Directories;

const ROOT_BOOKMARKS: usize = 32;

/// The slots that may hold some keys.
pub type Slots = SmallVec<[Slot; 4]>;

/// Where a key's entry is, by the cache's word.
#[derive(Clone, Copy)]
pub struct Aim {
    pub leaf: NodeRef,
    pub slots: Candidates,
    pub header_bytes: usize,
}

struct Parent {
    inner: Arc<Inner>,
    /// One for each child, or for the node itself if it is a leaf.
    bookmarks: Box<[Bookmark]>,
}

impl Evictable for Parent {}

pub struct Cache {
    budget_bytes: usize,
    parents: ShardedLock<Clock<Parent>>,
    roots: [Bookmark; ROOT_BOOKMARKS],
    pub directories: Directories,
}

/// The inner nodes, locked for reading.
pub struct Routes<'a> {
    parents: ShardedLockReadGuard<'a, Clock<Parent>>,
    cache: &'a Cache,
}

/// A leaf whose directory is on its way into the CPU's cache.
#[derive(Clone, Copy)]
pub struct Lead<'a> {
    pub leaf: &'a NodeRef,
    bookmark: &'a Bookmark,
}

impl Routes<'_> {
    #[inline(always)]
    fn get(&self, node: NodeRef, bookmark: &Bookmark) -> Option<&Parent> {
        self.parents.get_bookmarked(node.address, bookmark).filter(|parent| parent.inner.node == node)
    }

    /// The node just above `height` that cached nodes alone lead to, or the root if that is no higher.
    #[inline(always)]
    fn descend(&self, root: NodeRef, height: u8, target: Target<'_>) -> Option<&Parent> {
        let mut parent =
            self.get(root, &self.cache.roots[(root.generation >> 32) as usize % ROOT_BOOKMARKS])?;
        while parent.inner.height > height + 1 {
            let Parent { inner, bookmarks } = parent;
            let index = inner.find_eagerly(target, |_| ())?;
            parent = self
                .get(inner.children()[index], &bookmarks[index])
                .filter(|below| below.inner.height + 1 == inner.height)?;
        }
        Some(parent)
    }

    /// The first half of finding a key. Doing it for many keys before the second lets their misses overlap.
    #[inline(always)]
    pub fn lead(&self, root: NodeRef, key: &[u8]) -> Option<Lead<'_>> {
        let Parent { inner, bookmarks } = self.descend(root, 0, Target::Key(key))?;
        let lead = if inner.height == 0 {
            Lead { leaf: &inner.node, bookmark: &bookmarks[0] }
        } else {
            let index = inner.find_eagerly(Target::Key(key), |likely| {
                prefetch_value(&inner.children()[likely.clone()]);
                prefetch_value(&bookmarks[likely]);
            })?;
            Lead { leaf: &inner.children()[index], bookmark: &bookmarks[index] }
        };
        self.cache.directories.prefetch(lead.bookmark);
        Some(lead)
    }

    #[inline(always)]
    pub fn aim(&self, Lead { leaf: &leaf, bookmark }: Lead<'_>, fingerprint: u16) -> Option<Aim> {
        let (slots, header_bytes) = self.cache.directories.search(leaf, bookmark, fingerprint)?;
        Some(Aim { leaf, slots, header_bytes })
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

    fn parents_mut(&self) -> ShardedLockWriteGuard<'_, Clock<Parent>> {
        self.parents.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The node at `height` that cached nodes alone lead to, and the address of the last of them.
    pub fn route(&self, root: NodeRef, height: u8, target: Target<'_>) -> Option<(NodeRef, Address)> {
        let routes = self.routes();
        let inner = &routes.descend(root, height, target)?.inner;
        if inner.height <= height {
            return (inner.height == height).then_some((root, root.address));
        }
        Some((inner.children()[inner.find(target)?], inner.node.address))
    }

    pub fn inner(&self, node: NodeRef) -> Option<Arc<Inner>> {
        self.routes()
            .parents
            .get(node.address)
            .map(|parent| &parent.inner)
            .filter(|inner| inner.node == node)
            .cloned()
    }

    pub fn keep_inner(&self, inner: Arc<Inner>) {
        let bookmarks = (0..inner.children().len().max(1)).map(|_| Bookmark::default()).collect();
        self.keep(Parent { inner, bookmarks });
    }

    fn keep(&self, parent: Parent) {
        let heap_bytes = parent.inner.heap_bytes() + size_of_val(&*parent.bookmarks) + 32;
        let mut parents = self.parents_mut();
        parents.insert(parent.inner.node.address, parent, heap_bytes, self.budget_bytes);
        self.directories.set_budget(self.budget_bytes - parents.bytes());
    }

    /// Follows this client's own write of a child into the node of `header`, which saves reading it again.
    pub fn add_child(&self, header: &Header<'_>, separator: &[u8], child: NodeRef) {
        let node = header.node;
        let amend = |Parent { inner: old, bookmarks }: &Parent| {
            let inner = Arc::new(old.with_child(separator, child));
            let mut bookmarks = bookmarks.to_vec();
            if inner.children().len() > bookmarks.len() {
                bookmarks.insert(inner.find(Target::Key(separator))?, Bookmark::default());
            }
            Some(Parent { inner, bookmarks: bookmarks.into() })
        };
        let is_current = |parent: &&Parent| {
            let inner = &parent.inner;
            inner.node == node
                && inner.height == header.shape.height
                && inner.children().len() == header.slots().len()
                && inner.shape().covers(Target::Key(separator))
        };
        let amended = self.routes().parents.get(node.address).filter(is_current).and_then(amend);
        amended.map_or_else(|| self.forget_inner(node.address), |parent| self.keep(parent));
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
