//! Which regions of a host's memory clients may reach.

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

/// The part of a table with one entry per region that a call of `expose` names.
pub(crate) fn select<T>(table: &mut [T], regions: Range<usize>) -> Result<&mut [T], FabricError> {
    let count = table.len();
    let unknown = || FabricError::new(format!("cannot expose regions {regions:?}: the server has {count}"));
    table.get_mut(regions.clone()).ok_or_else(unknown)
}

/// The regions that a `shm` or `tcp` host has exposed.
pub(crate) struct Exposed(Mutex<Reach>);

impl Exposed {
    pub fn none_of(regions: usize) -> Self {
        Self(Mutex::new(Reach(vec![false; regions])))
    }

    pub fn add(&self, regions: Range<usize>) -> Result<(), FabricError> {
        select(&mut self.0.lock().0, regions).map(|regions| regions.fill(true))
    }

    /// A link keeps the reach that it was admitted with, as it must on `verbs`, so that fabrics behave alike.
    pub fn snapshot(&self) -> Reach {
        self.0.lock().clone()
    }
}

/// The regions that one link may touch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reach(pub Vec<bool>);

impl Reach {
    #[inline]
    pub fn contains(&self, region: usize) -> bool {
        self.0.get(region).is_some_and(|exposed| *exposed)
    }

    pub fn covers(&self, offset: u64, len: usize) -> bool {
        let last = offset.saturating_add(len.saturating_sub(1) as u64);
        (offset / REGION_BYTES..=last / REGION_BYTES).all(|region| self.contains(region as usize))
    }
}
