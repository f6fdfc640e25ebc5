//! A map that stays within a budget of bytes, by evicting what has not been used for one lap of a hand.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use farleaf_layout::{Address, Bookmark};
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

pub trait Evictable {
    /// Whether it has been used behind the map's back since the last call.
    fn take_use(&self) -> bool {
        false
    }
}

struct Kept<V> {
    value: V,
    bytes: u32,
    used: AtomicBool,
}

impl<V> Kept<V> {
    #[inline]
    fn touch(&self) -> &V {
        // Readers share this cache line, so it is written only when it has to change.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        &self.value
    }
}

pub struct Clock<V> {
    map: IndexMap<Address, Kept<V>, FxBuildHasher>,
    hand: usize,
    bytes: usize,
}

impl<V> Default for Clock<V> {
    fn default() -> Self {
        Self { map: IndexMap::default(), hand: 0, bytes: 0 }
    }
}

impl<V: Evictable> Clock<V> {
    /// An entry with its hash, and its index in a table that may be half empty.
    const OVERHEAD_BYTES: usize = size_of::<(u64, Address, Kept<V>)>() + 2 * 9;

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn get(&self, address: Address) -> Option<&V> {
        self.map.get(&address).map(Kept::touch)
    }

    /// Like [`Self::get`], with no look in the hash table if the bookmark is right. Otherwise it sets it right.
    #[inline(always)]
    pub fn get_bookmarked(&self, address: Address, bookmark: &Bookmark) -> Option<&V> {
        match self.map.get_index(bookmark.get() as usize) {
            Some((found, kept)) if *found == address => Some(kept.touch()),
            _ => self.get_and_bookmark(address, bookmark),
        }
    }

    #[cold]
    fn get_and_bookmark(&self, address: Address, bookmark: &Bookmark) -> Option<&V> {
        let (index, _, kept) = self.map.get_full(&address)?;
        bookmark.set(index as u32);
        Some(kept.touch())
    }

    pub fn remove(&mut self, address: Address) -> Option<V> {
        let kept = self.map.swap_remove(&address)?;
        self.bytes -= kept.bytes as usize;
        Some(kept.value)
    }

    /// Keeps `value`, which owns `heap_bytes`, unless it alone is over the budget.
    pub fn insert(&mut self, address: Address, value: V, heap_bytes: usize, budget_bytes: usize) {
        let bytes = heap_bytes + Self::OVERHEAD_BYTES;
        self.bytes += bytes;
        if let Some(old) =
            self.map.insert(address, Kept { value, bytes: bytes as u32, used: AtomicBool::new(true) })
        {
            self.bytes -= old.bytes as usize;
        }
        self.shrink_to(budget_bytes);
    }

    pub fn retain(&mut self, keeps: impl Fn(&V) -> bool) {
        self.map.retain(|_, kept| keeps(&kept.value));
        self.map.shrink_to_fit();
        self.bytes = self.map.values().map(|kept| kept.bytes as usize).sum();
    }

    pub fn shrink_to(&mut self, budget_bytes: usize) {
        while self.bytes > budget_bytes {
            self.hand = (self.hand + 1) % self.map.len();
            if let Some((&address, kept)) = self.map.get_index(self.hand)
                && !(kept.used.swap(false, Relaxed) | kept.value.take_use())
            {
                self.remove(address);
            }
        }
    }
}
