//! Requests from memory servers: joining the cluster, and the reports by which they borrow and return regions.

use std::collections::BTreeSet;
use std::ops::Range;

use farleaf_common::protocol::coordinator::{Grant, Join, Joined, Member, RegionUse, Report};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{REGION_BYTES, REGIONS_MAX, SERVERS_MAX, ServerId};

use super::Proposer;
use crate::state::{Change, MemberState};

impl Proposer {
    pub fn members(&self) -> Vec<Member> {
        let describe = |member: &MemberState| Member {
            address: member.address.clone(),
            regions: member.regions,
            lost: member.lost,
        };
        self.draft.members.iter().map(describe).collect()
    }

    /// A server is known by the id of its folder, so it may come back at another address.
    pub fn join(&mut self, Join { owner, run, address, regions }: Join) -> Result<Joined> {
        let by_owner = self.draft.members.iter().position(|member| member.owner == owner);
        let by_address = self.draft.members.iter().position(|member| member.address == address);
        let index = by_owner.or(by_address).unwrap_or(self.draft.members.len());
        let (server, known) = (ServerId(index as u16), self.draft.members.get(index));
        let came_back_empty = by_owner.is_none() && by_address.is_some();
        if came_back_empty && self.draft.fixed.durable {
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
            // A dead run's request can arrive after its successor's, and must not replace the successor.
            if known.is_some_and(|member| member.incarnation > run) {
                return Err(ErrorKind::Conflict.because(format_args!("{server} has joined meanwhile")));
            }
            self.next_epoch();
            self.propose(Change::Joined { server, owner, address, regions, lost });
            // A server's first region always holds tree nodes.
            self.propose(Change::Region { server, region: 0, usage: Some(RegionUse::Allocator) });
        }
        let member = &mut self.draft.members[index];
        member.run = Some(run);
        Ok(Joined {
            server,
            incarnation: member.incarnation,
            regions: member.regions_for(RegionUse::Allocator),
            lost,
        })
    }

    pub fn list_regions(&self, server: ServerId) -> Result<Vec<(u32, RegionUse)>> {
        let unknown = || ErrorKind::InvalidInput.because(format_args!("{server} is not a member"));
        Ok(self.draft.members.get(server.index()).ok_or_else(unknown)?.in_use.clone().into_iter().collect())
    }

    /// Makes every region that `range` touches an object region.
    pub(super) fn assign_to_objects(&mut self, server: ServerId, range: &Range<u64>) {
        for region in (range.start / REGION_BYTES) as u32..range.end.div_ceil(REGION_BYTES) as u32 {
            let member = &mut self.draft.members[server.index()];
            member.idle.remove(&region);
            if !member.in_use.contains_key(&region) {
                self.propose(Change::Region { server, region, usage: Some(RegionUse::Objects) });
            }
        }
    }

    pub fn report(&mut self, report: Report) -> Result<Grant> {
        let Report { server, order, keep, want, sessions, vacate, released } = report;
        if self.draft.members.get(server.index()).is_some_and(|member| member.incarnation > order.0) {
            return Err(ErrorKind::Conflict.because(format_args!("{server} has joined again")));
        }
        let is_newest =
            |member: &&mut MemberState| order.0 == member.incarnation && order.1 > member.last_report;
        let Some(member) = self.draft.members.get_mut(server.index()).filter(is_newest) else {
            return Err(ErrorKind::Refused.because(format_args!("this is not the newest report of {server}")));
        };
        member.last_report = order.1;
        let (keep, released) = (BTreeSet::from_iter(keep), BTreeSet::from_iter(released));
        let returned =
            member.regions_for(RegionUse::Allocator).into_iter().filter(|region| !keep.contains(region));
        let released =
            member.regions_for(RegionUse::Vacated).into_iter().filter(|region| released.contains(region));
        for region in returned.chain(released) {
            self.propose(Change::Region { server, region, usage: None });
        }
        self.note_live_sessions(server, sessions);
        let regions: Vec<_> = self.draft.members[server.index()].free_regions().take(want as usize).collect();
        for &region in &regions {
            self.propose(Change::Region { server, region, usage: Some(RegionUse::Allocator) });
        }
        for region in
            self.draft.members[server.index()].regions_to_vacate(vacate, want as usize - regions.len())
        {
            self.propose(Change::Region { server, region, usage: Some(RegionUse::Vacated) });
        }
        let member = &self.draft.members[server.index()];
        Ok(Grant {
            regions,
            vacated: member.regions_for(RegionUse::Vacated),
            object_bytes: member.heap.object_bytes,
        })
    }
}
