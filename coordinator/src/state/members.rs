//! The memory servers, and what each of their regions is used for.
//!
//! ```text
//! Allocator <--report--> free --reserve--> Objects --empty--> Vacated --released by its server--> free
//! ```
//!
//! An empty region stays with objects for a while, since touching fresh pages costs more than copying to them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use farleaf_common::protocol::coordinator::{
    Grant, Join, Joined, Member, RegionUse, Report, ServerStatistics, Vacate,
};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{REGION_BYTES, REGIONS_MAX, SERVERS_MAX, ServerId};
use serde::{Deserialize, Serialize};

use super::{Change, Heap, State};

/// How many reports of the kind [`Vacate::Idle`] an empty region stays with objects.
pub const IDLE_REPORTS: u32 = 3;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct MemberState {
    owner: u64,
    address: String,
    regions: u32,
    lost: bool,
    incarnation: u64,
    /// Regions that are not listed are free.
    in_use: BTreeMap<u32, RegionUse>,
    pub heap: Heap,
    /// Need not be stored: a stale report comes on a connection that does not outlive this process.
    #[serde(skip)]
    last_report: u64,
    /// Need not be stored, for the same reason.
    #[serde(skip)]
    run: Option<u64>,
    /// For how many reports each empty region of objects has been so.
    #[serde(skip)]
    idle: BTreeMap<u32, u32>,
}

fn bytes_of(regions: Range<u32>) -> Range<u64> {
    u64::from(regions.start) * REGION_BYTES..u64::from(regions.end) * REGION_BYTES
}

impl MemberState {
    pub fn rejoin(&mut self, owner: u64, address: String, regions: u32, lost: bool, incarnation: u64) {
        self.heap.free.insert(bytes_of(self.regions..regions));
        *self = Self { owner, address, regions, lost, incarnation, last_report: 0, ..std::mem::take(self) };
    }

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

    fn regions_for(&self, wanted: RegionUse) -> Vec<u32> {
        self.in_use.iter().filter(|(_, usage)| **usage == wanted).map(|(&region, _)| region).collect()
    }

    /// The empty regions that objects give up: at least `needed`, if there are so many.
    fn regions_to_vacate(&mut self, vacate: Vacate, needed: usize) -> Vec<u32> {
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

impl State {
    pub fn members(&self) -> Vec<Member> {
        let describe = |member: &MemberState| Member {
            address: member.address.clone(),
            regions: member.regions,
            lost: member.lost,
        };
        self.members.iter().map(describe).collect()
    }

    pub fn join(&mut self, Join { owner, run, address, regions }: Join) -> Result<Joined> {
        let by_owner = self.members.iter().position(|member| member.owner == owner);
        let by_address = self.members.iter().position(|member| member.address == address);
        let index = by_owner.or(by_address).unwrap_or(self.members.len());
        let (server, known) = (ServerId(index as u16), self.members.get(index));
        let came_back_empty = by_owner.is_none() && by_address.is_some();
        if came_back_empty && self.charter.durable {
            return Err(ErrorKind::DataLost.because(format_args!(
                "{address} is {server}, but this is not its data folder; start it with its own --dir, or give a new server a new address"
            )));
        }
        let least = known.map_or(1, |member| member.regions);
        if !(least..=REGIONS_MAX).contains(&regions) || index >= SERVERS_MAX {
            return Err(ErrorKind::InvalidInput.because(format_args!(
                "{server} needs a --memory of {} MiB to 1 TiB, as it cannot shrink, and a cluster has at most {SERVERS_MAX} servers",
                (u64::from(least) * REGION_BYTES) >> 20
            )));
        }
        let lost = came_back_empty || known.is_some_and(|member| member.lost);
        if known.is_none_or(|member| member.run != Some(run)) {
            // A dead run's request can arrive after its successor's, and must not unseat it.
            if known.is_some_and(|member| member.incarnation > run) {
                return Err(ErrorKind::Conflict.because(format_args!("{server} has joined meanwhile")));
            }
            self.next_epoch();
            self.record(Change::Joined { server, owner, address, regions, lost });
            // A server's first region is a tree region for ever.
            self.record(Change::Region { server, region: 0, usage: Some(RegionUse::Allocator) });
        }
        let member = &mut self.members[index];
        member.run = Some(run);
        Ok(Joined {
            server,
            incarnation: member.incarnation,
            regions: member.regions_for(RegionUse::Allocator),
            lost,
        })
    }

    pub fn list_regions(&self, server: ServerId) -> Result<Vec<(u32, RegionUse)>> {
        let stranger = || ErrorKind::InvalidInput.because(format_args!("{server} is not a member"));
        Ok(self.members.get(server.index()).ok_or_else(stranger)?.in_use.clone().into_iter().collect())
    }

    /// Gives objects every region that `range` touches.
    pub(super) fn occupy(&mut self, server: ServerId, range: &Range<u64>) {
        for region in (range.start / REGION_BYTES) as u32..range.end.div_ceil(REGION_BYTES) as u32 {
            let member = &mut self.members[server.index()];
            member.idle.remove(&region);
            if !member.in_use.contains_key(&region) {
                self.record(Change::Region { server, region, usage: Some(RegionUse::Objects) });
            }
        }
    }

    pub fn report(&mut self, report: Report) -> Result<Grant> {
        let Report { server, order, keep, want, roll, vacate, released } = report;
        if self.members.get(server.index()).is_some_and(|member| member.incarnation > order.0) {
            return Err(ErrorKind::Conflict.because(format_args!("{server} has joined again")));
        }
        let is_newest =
            |member: &&mut MemberState| order.0 == member.incarnation && order.1 > member.last_report;
        let Some(member) = self.members.get_mut(server.index()).filter(is_newest) else {
            return Err(ErrorKind::Refused.because(format_args!("this is not the newest report of {server}")));
        };
        member.last_report = order.1;
        let (keep, released) = (BTreeSet::from_iter(keep), BTreeSet::from_iter(released));
        let returned =
            member.regions_for(RegionUse::Allocator).into_iter().filter(|region| !keep.contains(region));
        let released =
            member.regions_for(RegionUse::Vacated).into_iter().filter(|region| released.contains(region));
        for region in returned.chain(released) {
            self.record(Change::Region { server, region, usage: None });
        }
        self.take_roll(server, roll);
        let regions: Vec<_> = self.members[server.index()].free_regions().take(want as usize).collect();
        for &region in &regions {
            self.record(Change::Region { server, region, usage: Some(RegionUse::Allocator) });
        }
        for region in self.members[server.index()].regions_to_vacate(vacate, want as usize - regions.len()) {
            self.record(Change::Region { server, region, usage: Some(RegionUse::Vacated) });
        }
        let member = &self.members[server.index()];
        Ok(Grant {
            regions,
            vacated: member.regions_for(RegionUse::Vacated),
            object_bytes: member.heap.object_bytes,
        })
    }
}
