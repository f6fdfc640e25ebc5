//! One memory server, and what each of its regions is used for.
//!
//! ```text
//! Allocator <--report--> free --reserve--> Objects --empty--> Vacated --released by its server--> free
//! ```
//!
//! An empty object region is kept for a while. Releasing it gives its pages back to the system, and faulting them in
//! again would cost more than copying the next objects into them.

use std::collections::BTreeMap;
use std::ops::Range;

use farleaf_common::protocol::coordinator::{RegionUse, ServerStatistics, Vacate};
use farleaf_layout::REGION_BYTES;
use serde::{Deserialize, Serialize};

use super::Heap;

/// For how many reports of the kind [`Vacate::Idle`] an empty object region is kept.
pub const IDLE_REPORTS: u32 = 3;

/// The fields that are not stored are used only in the proposer's copy.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MemberState {
    /// The id of its data folder.
    pub owner: u64,
    pub address: String,
    /// How many data regions it has.
    pub regions: u32,
    /// Whether it has restarted without its data.
    pub lost: bool,
    pub incarnation: u64,
    /// Regions that are not listed are free.
    pub in_use: BTreeMap<u32, RegionUse>,
    pub heap: Heap,
    /// The number of its latest report. It need not be logged, because a late report comes on a connection that
    /// ends with this process.
    #[serde(skip)]
    pub last_report: u64,
    /// The epoch in its latest request to join. It need not be logged, for the same reason.
    #[serde(skip)]
    pub run: Option<u64>,
    /// For how many reports each empty object region has been empty.
    #[serde(skip)]
    pub idle: BTreeMap<u32, u32>,
}

fn bytes_of(regions: Range<u32>) -> Range<u64> {
    u64::from(regions.start) * REGION_BYTES..u64::from(regions.end) * REGION_BYTES
}

impl MemberState {
    pub fn rejoin(&mut self, owner: u64, address: String, regions: u32, lost: bool, incarnation: u64) {
        self.heap.free.insert(bytes_of(self.regions..regions));
        *self = Self { owner, address, regions, lost, incarnation, last_report: 0, ..std::mem::take(self) };
    }

    /// Gives a region a new use. `None` if that would take it from objects that are still in it.
    pub fn assign(&mut self, region: u32, usage: Option<RegionUse>) -> Option<()> {
        let before = match usage {
            Some(usage) => self.in_use.insert(region, usage),
            None => self.in_use.remove(&region),
        };
        let is_in_heap = |usage| matches!(usage, None | Some(RegionUse::Objects));
        match (is_in_heap(before), is_in_heap(usage)) {
            (true, false) => self.heap.free.remove(&bytes_of(region..region + 1)).then_some(())?,
            (false, true) => self.heap.free.insert(bytes_of(region..region + 1)),
            _ => {}
        }
        Some(())
    }

    pub fn statistics(&self) -> ServerStatistics {
        let allocator_regions = self.regions_for(RegionUse::Allocator).len() as u32;
        ServerStatistics {
            free_regions: self.regions - self.in_use.len() as u32,
            allocator_regions,
            object_regions: self.in_use.len() as u32 - allocator_regions,
            ..self.heap.statistics()
        }
    }

    pub fn regions_for(&self, wanted: RegionUse) -> Vec<u32> {
        self.in_use.iter().filter(|(_, usage)| **usage == wanted).map(|(&region, _)| region).collect()
    }

    /// The empty object regions to take back: those that `vacate` asks for, and more until there are
    /// `needed`.
    pub fn regions_to_vacate(&mut self, vacate: Vacate, needed: usize) -> Vec<u32> {
        let mut empty = self.regions_for(RegionUse::Objects);
        empty.retain(|&region| self.heap.free.contains(&bytes_of(region..region + 1)));
        let mut leaving = Vec::new();
        for region in empty {
            let reports = self.idle.entry(region).or_default();
            *reports += u32::from(vacate == Vacate::Idle);
            if vacate == Vacate::All || *reports > IDLE_REPORTS || leaving.len() < needed {
                leaving.push(region);
            }
        }
        leaving
    }

    pub fn free_regions(&self) -> impl Iterator<Item = u32> {
        (0..self.regions).filter(|region| !self.in_use.contains_key(region))
    }
}
