//! The space and the pins of sessions.
//!
//! Only a memory server's report ends a tenancy, never a timeout or a closed connection. So a restart
//! mistakes nobody for dead, and nothing is reused while a late write can land in it.
//!
//! Pins are not logged, so reading syncs nothing. Tenancies are: after a restart, no deleted object of a
//! server is freed until each of its tenants has stated its pins again, or has gone.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use farleaf_common::protocol::coordinator::LiveSessions;
use farleaf_common::protocol::objects::{
    Holder, OBJECT_BYTES_MAX, OBJECT_UNIT_BYTES, Reconcile, Reserve, Reserved, Statement, Unpin,
};
use farleaf_common::{Error, ErrorKind, Ranges, Result};
use farleaf_layout::ServerId;

use super::heap::Tenant;
use super::{Change, State};

const RANGES_PER_REPLY_MAX: usize = 64;
/// Beyond what it needs now, a session gets at most one part in this many of the free space.
const SHARES: u64 = 8;

pub fn gone(holder: Holder) -> Error {
    ErrorKind::Conflict.because(format_args!("{} has ended this client's session", holder.server))
}

impl State {
    /// The tenant, admitted if it is new. `None` if it has gone, or has begun a later round.
    pub(super) fn tenant(&mut self, holder: Holder, round: u64) -> Option<&mut Tenant> {
        let heap = self.heap(holder.server).filter(|heap| !heap.roll.has_ended(holder.session))?;
        let is_new = !heap.tenants.contains_key(&holder.session);
        if is_new {
            self.record(Change::Admitted(holder));
        }
        let tenant = self.heap(holder.server)?.tenants.get_mut(&holder.session)?;
        if is_new {
            tenant.pins = Some(BTreeMap::new());
        }
        tenant.round = tenant.round.max(round);
        (tenant.round == round).then_some(tenant)
    }

    pub(super) fn take_roll(&mut self, server: ServerId, roll: LiveSessions) {
        if self.members[server.index()].heap.tenants.keys().any(|&session| roll.has_ended(session)) {
            self.record(Change::Departed(server, roll));
            self.free_all_unpinned(server);
        }
    }

    pub fn reserve(&mut self, Reserve { round, holder, min_bytes, want_bytes }: Reserve) -> Result<Reserved> {
        if !(1..=OBJECT_BYTES_MAX as u64).contains(&min_bytes) || !min_bytes.is_multiple_of(OBJECT_UNIT_BYTES)
        {
            return Err(ErrorKind::InvalidInput.because(format_args!("no object takes {min_bytes} bytes")));
        }
        let own_bytes = self.tenant(holder, round).ok_or_else(|| gone(holder))?.space.bytes();
        let (index, mut ranges) = (holder.server.index(), Vec::new());
        let mut wanted = want_bytes.min(self.members[index].heap.free.bytes() / SHARES).max(min_bytes);
        while wanted >= min_bytes
            && ranges.len() < RANGES_PER_REPLY_MAX
            && let Some(found) = self.members[index].heap.free.best_fit(min_bytes)
        {
            // From the top, since trees grow from the bottom, and long runs are left in between.
            let bytes = wanted.min(found.end - found.start) / min_bytes * min_bytes;
            let range = found.end - bytes..found.end;
            self.occupy(holder.server, &range);
            self.record(Change::Reserved(holder, range.clone()));
            wanted -= bytes;
            ranges.push(range);
        }
        let heap = &self.members[index].heap;
        let worth_waiting = ranges.is_empty() && {
            let figures = heap.statistics();
            let held = figures.reserved_bytes - own_bytes + figures.deleted_bytes;
            held > 0 && held + heap.free.bytes() >= min_bytes
        };
        Ok(Reserved { ranges, worth_waiting })
    }

    pub fn unpin(&mut self, Unpin { round, pins }: Unpin) -> bool {
        let mut must_settle = false;
        for (holder, offsets) in pins {
            let Some(tenant) = self.tenant(holder, round) else { continue };
            let Some(pins) = &mut tenant.pins else {
                must_settle = true;
                continue;
            };
            for &offset in &offsets {
                match pins.entry(offset) {
                    Entry::Occupied(last) if *last.get() <= 1 => drop(last.remove()),
                    Entry::Occupied(mut count) => *count.get_mut() -= 1,
                    Entry::Vacant(_) => {}
                }
            }
            self.free_unpinned(holder.server, offsets);
        }
        must_settle
    }

    pub fn settle(&mut self, Reconcile { round, statements }: Reconcile) {
        for Statement { holder, space, pins } in statements {
            let Some(tenant) = self.tenant(holder, round) else { continue };
            // No true count is near this, and sums of these cannot overflow.
            let bounded = pins.into_iter().map(|(offset, count)| (offset, count.min(u32::MAX.into())));
            tenant.pins = Some(bounded.collect());
            for range in without(&tenant.space, space) {
                self.record(Change::Returned(holder, range));
            }
            self.free_all_unpinned(holder.server);
        }
    }

    pub(super) fn free_unpinned(&mut self, server: ServerId, offsets: impl IntoIterator<Item = u64>) {
        for offset in offsets {
            if self.members[server.index()].heap.can_free(offset) {
                self.record(Change::Freed(server, offset));
            }
        }
    }

    fn free_all_unpinned(&mut self, server: ServerId) {
        self.free_unpinned(server, Vec::from_iter(self.members[server.index()].heap.deleted.keys().copied()));
    }
}

/// The parts of `space` that no range of `kept` covers.
fn without(space: &Ranges, mut kept: Vec<Range<u64>>) -> Vec<Range<u64>> {
    kept.sort_unstable_by_key(|range| range.start);
    let (mut kept, mut rest, mut covered_to) = (kept.into_iter().peekable(), Vec::new(), 0);
    for range in space.iter() {
        covered_to = covered_to.max(range.start);
        while let Some(keep) = kept.next_if(|keep| keep.start < range.end) {
            rest.push(covered_to..keep.start);
            covered_to = covered_to.max(keep.start).max(keep.end);
        }
        rest.push(covered_to..range.end);
    }
    rest.retain(|range| !range.is_empty());
    rest
}
