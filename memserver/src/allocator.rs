//! The allocator for nodes and extents. Each byte of its regions is in one of four states:
//!
//! ```text
//! free --lease--> leased --claim record--> allocated --free record--> (retained) --> free
//! ```
//!
//! A client *leases* memory in bulk with a control message, and later *claims* pools_of_region of it in its log records, with
//! no further message. Memory that a snapshot may still read is *retained* before it becomes free.
//!
//! Only claims and frees are logged. Leases end with their session, and retained memory is freed with its snapshots.
//! So neither leaks, whether the client or the server crashes.

use std::collections::BTreeMap;
use std::ops::Range;

use farleaf_layout::{Allocation, Band, ClientSlot, NODE_BYTES, Pool, REGION_BYTES, TreeId};

type Ranges = farleaf_common::Ranges<REGION_BYTES>;

const RANGES_PER_LEASE_MAX: usize = 64;

#[derive(Debug)]
struct Region {
    /// Whether it holds nodes. Otherwise it holds extents.
    has_bands: bool,
    /// The bytes that are leased, allocated or retained.
    busy_bytes: u64,
}

/// Bytes in each pool, by [`Pool::index`].
pub type PoolBytes = [u64; Pool::ALL.len()];

#[derive(Debug, Default)]
pub struct Allocator {
    regions: BTreeMap<u32, Region>,
    free: [Ranges; Pool::ALL.len()],
    leases: BTreeMap<(ClientSlot, Pool), Ranges>,
    allocations: BTreeMap<u64, Allocation>,
    /// Ranges that are kept for snapshots, by the last epoch that may need them.
    retained: BTreeMap<u64, Vec<Range<u64>>>,
    pub allocated_bytes: PoolBytes,
    pub leased_bytes: PoolBytes,
    pub retained_bytes: u64,
}

fn region_of(offset: u64) -> u32 {
    (offset / REGION_BYTES) as u32
}

fn range_of(allocation: &Allocation) -> Range<u64> {
    allocation.offset..allocation.offset + allocation.bytes
}

fn bytes(range: &Range<u64>) -> u64 {
    range.end - range.start
}

impl Allocator {
    /// The allocator of a server that holds `regions` and has recovered `allocations`.
    pub fn new(regions: &[u32], allocations: BTreeMap<u64, Allocation>) -> Result<Self, String> {
        let mut allocator = Self::default();
        for &region in regions {
            let start = u64::from(region) * REGION_BYTES;
            let first = allocations.range(start..start + REGION_BYTES).next();
            allocator
                .add_region(region, region == 0 || first.is_some_and(|(_, allocation)| allocation.is_node));
        }
        for allocation in allocations.values() {
            let pool =
                allocator.pool_for(allocation).filter(|&pool| allocator.take(pool, &range_of(allocation)));
            let pool = pool.ok_or_else(|| {
                format!("{allocation:?} is not in free space of a region that the coordinator lent")
            })?;
            allocator.allocated_bytes[pool.index()] += allocation.bytes;
        }
        Ok(Self { allocations, ..allocator })
    }

    pub fn add_region(&mut self, region: u32, has_bands: bool) {
        self.regions.insert(region, Region { has_bands, busy_bytes: 0 });
        for (pool, range) in pools_of_region(region, has_bands) {
            self.free[pool.index()].insert(range);
        }
    }

    pub fn regions(&self) -> Vec<u32> {
        self.regions.keys().copied().collect()
    }

    /// The regions that could be returned to the coordinator. Region 0 never is.
    pub fn empty_regions(&self) -> Vec<u32> {
        self.regions
            .iter()
            .filter(|&(&number, region)| number != 0 && region.busy_bytes == 0)
            .map(|(&number, _)| number)
            .collect()
    }

    /// Removes one of the [`Self::empty_regions`].
    pub fn remove_region(&mut self, region: u32) {
        if let Some(Region { has_bands, .. }) = self.regions.remove(&region) {
            for (pool, range) in pools_of_region(region, has_bands) {
                self.free[pool.index()].remove(&range);
            }
        }
    }

    /// Lends ranges of at least `min_bytes`, up to `want_bytes` in all. Both are multiples of the pool's unit.
    pub fn lease(
        &mut self,
        client_slot: ClientSlot,
        pool: Pool,
        min_bytes: u64,
        want_bytes: u64,
    ) -> Vec<Range<u64>> {
        let (mut lent, mut wanted) = (Vec::new(), want_bytes.max(min_bytes));
        while wanted >= min_bytes && lent.len() < RANGES_PER_LEASE_MAX {
            // Lowest address first for nodes, and best fit for extents, both help other regions to become
            // empty.
            let found = match pool {
                Pool::Nodes(_) => self.free[pool.index()].lowest(),
                Pool::Extents => self.free[pool.index()].best_fit(min_bytes),
            };
            let Some(found) = found else { break };
            let range = found.start..found.end.min(found.start + wanted);
            self.take(pool, &range);
            wanted -= bytes(&range);
            self.leased_bytes[pool.index()] += bytes(&range);
            self.leases.entry((client_slot, pool)).or_default().insert(range.clone());
            lent.push(range);
        }
        match pool {
            Pool::Nodes(band) if lent.is_empty() => band
                .overflow()
                .map_or(lent, |band| self.lease(client_slot, Pool::Nodes(band), min_bytes, want_bytes)),
            _ => lent,
        }
    }

    /// Whether `client_slot` has leased this place, from a pool of the right kind.
    pub fn may_claim(&self, client_slot: ClientSlot, allocation: &Allocation) -> bool {
        let lease = self.pool_for(allocation).and_then(|pool| self.leases.get(&(client_slot, pool)));
        lease.is_some_and(|lease| lease.contains(&range_of(allocation)))
    }

    pub fn claim(&mut self, client_slot: ClientSlot, allocation: Allocation) {
        if let Some(pool) = self.end_lease(client_slot, &range_of(&allocation)) {
            self.allocated_bytes[pool.index()] += allocation.bytes;
            self.allocations.insert(allocation.offset, allocation);
        }
    }

    /// Ends an allocation. An extent is retained for the snapshots up to `until`, if that is given.
    pub fn free(&mut self, offset: u64, generation: u64, until: Option<u64>) {
        let current = self.allocations.get(&offset).filter(|allocation| allocation.generation == generation);
        if let Some((&allocation, pool)) = current.zip(self.pool_at(offset)) {
            self.allocations.remove(&offset);
            self.allocated_bytes[pool.index()] -= allocation.bytes;
            self.retain_or_free(range_of(&allocation), until.filter(|_| !allocation.is_node));
        }
    }

    /// Takes over the leased memory into which a client has copied a leaf. It is retained for the snapshots
    /// up to `until`, or freed at once if that is `None`.
    pub fn retain(&mut self, client_slot: ClientSlot, offset: u64, until: Option<u64>) {
        let range = offset..offset + NODE_BYTES as u64;
        if self.end_lease(client_slot, &range).is_some() {
            self.retain_or_free(range, until);
        }
    }

    /// Frees what only snapshots before `oldest_open` needed.
    pub fn release_retained(&mut self, oldest_open: u64) {
        let needed = self.retained.split_off(&oldest_open);
        for range in std::mem::replace(&mut self.retained, needed).into_values().flatten() {
            self.retained_bytes -= bytes(&range);
            self.retain_or_free(range, None);
        }
    }

    pub fn give_back(&mut self, client_slot: ClientSlot, range: Range<u64>) {
        if self.end_lease(client_slot, &range).is_some() {
            self.retain_or_free(range, None);
        }
    }

    pub fn give_back_all(&mut self, client_slot: ClientSlot) {
        let leases = Pool::ALL.iter().filter_map(|&pool| self.leases.get(&(client_slot, pool)));
        for range in leases.flat_map(Ranges::iter).collect::<Vec<_>>() {
            self.give_back(client_slot, range);
        }
    }

    pub fn allocations(&self, from: u64, tree: Option<TreeId>) -> impl Iterator<Item = Allocation> {
        self.allocations
            .range(from..)
            .map(|(_, allocation)| *allocation)
            .filter(move |found| tree.is_none_or(|tree| tree == found.tree))
    }

    fn pool_at(&self, offset: u64) -> Option<Pool> {
        let region = self.regions.get(&region_of(offset))?;
        Some(if region.has_bands { Pool::Nodes(Band::at(offset)) } else { Pool::Extents })
    }

    fn pool_for(&self, allocation: &Allocation) -> Option<Pool> {
        self.pool_at(allocation.offset).filter(|&pool| allocation.is_node == (pool != Pool::Extents))
    }

    /// Takes `range` out of the free memory. False if it was not all free.
    fn take(&mut self, pool: Pool, range: &Range<u64>) -> bool {
        let was_free = self.free[pool.index()].remove(range);
        if let Some(region) = self.regions.get_mut(&region_of(range.start)).filter(|_| was_free) {
            region.busy_bytes += bytes(range);
        }
        was_free
    }

    /// Takes `range` out of the client's leases, and returns its pool. `None` if it was not all leased.
    fn end_lease(&mut self, client_slot: ClientSlot, range: &Range<u64>) -> Option<Pool> {
        let pool = self.pool_at(range.start)?;
        self.leases.get_mut(&(client_slot, pool))?.remove(range).then(|| {
            self.leased_bytes[pool.index()] -= bytes(range);
            pool
        })
    }

    fn retain_or_free(&mut self, range: Range<u64>, until: Option<u64>) {
        if let Some(until) = until {
            self.retained_bytes += bytes(&range);
            self.retained.entry(until).or_default().push(range);
        } else if let Some((pool, region)) =
            self.pool_at(range.start).zip(self.regions.get_mut(&region_of(range.start)))
        {
            region.busy_bytes -= bytes(&range);
            self.free[pool.index()].insert(range);
        }
    }
}

/// The pools that a region adds memory to, each with its range.
fn pools_of_region(region: u32, has_bands: bool) -> Vec<(Pool, Range<u64>)> {
    let start = u64::from(region) * REGION_BYTES;
    if has_bands {
        Band::ALL
            .map(|band| (Pool::Nodes(band), start + band.range().start..start + band.range().end))
            .to_vec()
    } else {
        vec![(Pool::Extents, start..start + REGION_BYTES)]
    }
}
