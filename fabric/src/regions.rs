//! Tracks which regions of a host's memory are exposed, which means that clients may access them.

use std::ops::Range;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{FabricError, REGION_BYTES};

/// 16 TiB.
const REGIONS_MAX: usize = 1 << 20;

/// The size of a host's memory.
pub(crate) fn memory_bytes(regions: usize) -> Result<u64, FabricError> {
    if !(1..=REGIONS_MAX).contains(&regions) {
        let text =
            format!("a memory server cannot have {regions} regions: give it between 16 MiB and 16 TiB");
        return Err(FabricError::new(text));
    }
    Ok(regions as u64 * REGION_BYTES)
}

/// The entries for `regions` in a table that has one for each region, or an error if the range is too large.
pub(crate) fn select<T>(table: &mut [T], regions: Range<usize>) -> Result<&mut [T], FabricError> {
    let count = table.len();
    let unknown = || FabricError::new(format!("cannot expose regions {regions:?}: the server has {count}"));
    table.get_mut(regions.clone()).ok_or_else(unknown)
}

/// The regions that a `shm` or `tcp` host has exposed.
pub(crate) struct Exposed(Mutex<RegionSet>);

impl Exposed {
    pub fn none_of(regions: usize) -> Self {
        Self(Mutex::new(RegionSet(vec![false; regions])))
    }

    pub fn add(&self, regions: Range<usize>) -> Result<(), FabricError> {
        select(&mut self.0.lock().0, regions).map(|regions| regions.fill(true))
    }

    /// The regions that are exposed now, for a new link. The link will not see regions that are exposed later. A
    /// `verbs` link cannot, since it gets its keys when it is admitted, and the other fabrics behave alike.
    pub fn snapshot(&self) -> RegionSet {
        self.0.lock().clone()
    }
}

/// The regions that one link may access: a flag for each region.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RegionSet(pub Vec<bool>);

impl RegionSet {
    #[inline]
    pub fn contains(&self, region: usize) -> bool {
        self.0.get(region).is_some_and(|exposed| *exposed)
    }

    /// Whether every region that the byte range touches is in the set.
    pub fn covers(&self, offset: u64, len: usize) -> bool {
        let last = offset.saturating_add(len.saturating_sub(1) as u64);
        (offset / REGION_BYTES..=last / REGION_BYTES).all(|region| self.contains(region as usize))
    }
}
