//! A map that stays within a budget of bytes, by evicting what has not been used for one lap of a hand.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use farleaf_layout::Address;
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

struct Kept<V> {
    value: V,
    bytes: u32,
    used: AtomicBool,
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

impl<V> Clock<V> {
    /// An entry's place in the map, in tables that may be half empty, and the allocator's header.
    const OVERHEAD_BYTES: usize = 2 * (size_of::<(Address, Kept<V>)>() + 17) + 16;

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn get(&self, address: Address) -> Option<&V> {
        let kept = self.map.get(&address)?;
        // Readers share this cache line, so it is written only when it has to change.
        if !kept.used.load(Relaxed) {
            kept.used.store(true, Relaxed);
        }
        Some(&kept.value)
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

    pub fn shrink_to(&mut self, budget_bytes: usize) {
        while self.bytes > budget_bytes {
            self.hand = (self.hand + 1) % self.map.len();
            if let Some((&address, kept)) = self.map.get_index(self.hand)
                && !kept.used.swap(false, Relaxed)
            {
                self.remove(address);
            }
        }
    }
}
