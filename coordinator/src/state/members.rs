//! The memory servers, and what each of their regions is used for.

use std::collections::{BTreeMap, BTreeSet};

use farleaf_common::protocol::coordinator::{Grant, Join, Joined, Member, Report};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{REGION_BYTES, REGIONS_MAX, SERVERS_MAX, ServerId};
use serde::{Deserialize, Serialize};

use super::{Change, State};

/// Who has a region. Variants are only ever added at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RegionUse {
    /// Its server's allocator, for nodes or extents.
    Allocator,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct MemberState {
    owner: u64,
    address: String,
    regions: u32,
    lost: bool,
    incarnation: u64,
    /// Regions that are not listed are free.
    pub in_use: BTreeMap<u32, RegionUse>,
    /// Need not be stored: a stale report comes on a connection that does not outlive this process.
    #[serde(skip)]
    last_report: u64,
}

impl MemberState {
    pub fn rejoin(&mut self, owner: u64, address: String, regions: u32, lost: bool, incarnation: u64) {
        let in_use = std::mem::take(&mut self.in_use);
        *self = Self { owner, address, regions, lost, incarnation, in_use, last_report: 0 };
    }

    fn allocator_regions(&self) -> Vec<u32> {
        self.in_use
            .iter()
            .filter(|(_, usage)| **usage == RegionUse::Allocator)
            .map(|(&region, _)| region)
            .collect()
    }

    fn free_regions(&self) -> impl Iterator<Item = u32> {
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

    pub fn join(&mut self, Join { owner, address, regions }: Join) -> Result<Joined> {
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
        let incarnation = self.next_epoch();
        self.record(Change::Joined { server, owner, address, regions, lost });
        // A server's first region is a tree region for ever.
        self.record(Change::Region { server, region: 0, usage: Some(RegionUse::Allocator) });
        Ok(Joined { server, incarnation, regions: self.members[index].allocator_regions(), lost })
    }

    pub fn report(&mut self, Report { server, order, keep, want }: Report) -> Result<Grant> {
        let is_newest =
            |member: &&mut MemberState| order.0 == member.incarnation && order.1 > member.last_report;
        let Some(member) = self.members.get_mut(server.index()).filter(is_newest) else {
            return Err(
                ErrorKind::Refused.because(format_args!("{server} has since reported or joined again"))
            );
        };
        member.last_report = order.1;
        let keep = BTreeSet::from_iter(keep);
        for region in member.allocator_regions().into_iter().filter(|region| !keep.contains(region)) {
            self.record(Change::Region { server, region, usage: None });
        }
        let regions: Vec<_> = self.members[server.index()].free_regions().take(want as usize).collect();
        for &region in &regions {
            self.record(Change::Region { server, region, usage: Some(RegionUse::Allocator) });
        }
        Ok(Grant { regions })
    }
}
