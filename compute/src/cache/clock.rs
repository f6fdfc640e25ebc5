//! A map that stays within a budget of bytes, by the CLOCK algorithm: a hand goes round the entries, and evicts
//! those that have not been used since it last passed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use farleaf_layout::{Address, Bookmark};
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

pub trait Evictable {
    /// Whether the value has been used since the last call by a reader that did not go through the map.
    fn take_used_flag(&self) -> bool {
        false
    }
}

struct Cached<V> {
    value: V,
    bytes: u32,
    used: AtomicBool,
}

impl<V> Cached<V> {
    #[inline]
    fn touch(&self) -> &V {
        // Readers share this cache line, so it is written only when it has to change.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        &self.value
    }
}

pub struct ClockMap<V> {
    map: IndexMap<Address, Cached<V>, FxBuildHasher>,
    hand: usize,
    bytes: usize,
}

impl<V> Default for ClockMap<V> {
    fn default() -> Self {
        Self { map: IndexMap::default(), hand: 0, bytes: 0 }
    }
}

impl<V: Evictable> ClockMap<V> {
    /// What the map itself takes for each entry: the entry with its hash, and an index and a control byte in a table
    /// that may be half empty.
    const OVERHEAD_BYTES: usize = size_of::<(u64, Address, Cached<V>)>() + 2 * 9;

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn get(&self, address: Address) -> Option<&V> {
        self.map.get(&address).map(Cached::touch)
    }

    /// Like [`Self::get`], but skips the hash table if the bookmark has the entry's index. Otherwise it updates the
    /// bookmark.
    #[inline(always)]
    pub fn get_bookmarked(&self, address: Address, bookmark: &Bookmark) -> Option<&V> {
        match self.map.get_index(bookmark.get() as usize) {
            Some((found, cached)) if *found == address => Some(cached.touch()),
            _ => self.get_and_bookmark(address, bookmark),
        }
    }

    #[cold]
    fn get_and_bookmark(&self, address: Address, bookmark: &Bookmark) -> Option<&V> {
        let (index, _, cached) = self.map.get_full(&address)?;
        bookmark.set(index as u32);
        Some(cached.touch())
    }

    pub fn remove(&mut self, address: Address) -> Option<V> {
        let cached = self.map.swap_remove(&address)?;
        self.bytes -= cached.bytes as usize;
        Some(cached.value)
    }

    /// Adds `value`, which owns `heap_bytes`, and evicts until the map is within the budget.
    pub fn insert(&mut self, address: Address, value: V, heap_bytes: usize, budget_bytes: usize) {
        let bytes = heap_bytes + Self::OVERHEAD_BYTES;
        self.bytes += bytes;
        if let Some(old) =
            self.map.insert(address, Cached { value, bytes: bytes as u32, used: AtomicBool::new(true) })
        {
            self.bytes -= old.bytes as usize;
        }
        self.shrink_to(budget_bytes);
    }

    pub fn retain(&mut self, should_keep: impl Fn(&V) -> bool) {
        self.map.retain(|_, cached| should_keep(&cached.value));
        self.map.shrink_to_fit();
        self.bytes = self.map.values().map(|cached| cached.bytes as usize).sum();
    }

    pub fn shrink_to(&mut self, budget_bytes: usize) {
        while self.bytes > budget_bytes {
            self.hand = (self.hand + 1) % self.map.len();
            if let Some((&address, cached)) = self.map.get_index(self.hand)
                && !(cached.used.swap(false, Relaxed) | cached.value.take_used_flag())
            {
                self.remove(address);
            }
        }
    }
}
