//! Requests about the object space and the pins that sessions hold.
//!
//! A session's space and pins are released only when its memory server reports that it has ended, never on a timeout
//! or a closed connection. By then the server has fenced it, so no late write can land in space that is reused. And a
//! restart of the coordinator takes no living client for dead.
//!
//! Pins are not logged, so reading an object costs no sync. The list of sessions is logged. After a restart, no
//! deleted object of a server is freed until each session there has listed its pins again, or has ended.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use farleaf_common::protocol::coordinator::LiveSessions;
use farleaf_common::protocol::objects::{
    Holder, OBJECT_BYTES_MAX, OBJECT_UNIT_BYTES, Reconcile, Reserve, Reserved, Statement, Unpin,
};
use farleaf_common::{Error, ErrorKind, Ranges, Result};
use farleaf_layout::ServerId;

use super::Proposer;
use crate::state::{Change, ObjectSession};

const RANGES_PER_REPLY_MAX: usize = 64;
/// Beyond what it needs now, a session gets at most one part in this many of the free space.
const SHARES: u64 = 8;

pub fn ended(holder: Holder) -> Error {
    ErrorKind::Conflict.because(format_args!("{} has ended this client's session", holder.server))
}

impl Proposer {
    /// The session, which is added if it is new. `None` if it has ended, or if it has begun a later round
    /// than `round`.
    pub(super) fn object_session(&mut self, holder: Holder, round: u64) -> Option<&mut ObjectSession> {
        let heap =
            self.draft.heap(holder.server).filter(|heap| !heap.live_sessions.has_ended(holder.session))?;
        let is_new = !heap.sessions.contains_key(&holder.session);
        if is_new {
            self.propose(Change::SessionAdded(holder));
        }
        let object_session = self.draft.heap(holder.server)?.sessions.get_mut(&holder.session)?;
        if is_new {
            object_session.pins = Some(BTreeMap::new());
        }
        object_session.round = object_session.round.max(round);
        (object_session.round == round).then_some(object_session)
    }

    pub(super) fn note_live_sessions(&mut self, server: ServerId, live: LiveSessions) {
        if self.draft.members[server.index()].heap.sessions.keys().any(|&session| live.has_ended(session)) {
            self.propose(Change::SessionsEnded(server, live));
            self.free_all_unpinned(server);
        }
    }

    pub fn reserve(&mut self, Reserve { round, holder, min_bytes, want_bytes }: Reserve) -> Result<Reserved> {
        if !(1..=OBJECT_BYTES_MAX as u64).contains(&min_bytes) || !min_bytes.is_multiple_of(OBJECT_UNIT_BYTES)
        {
            return Err(ErrorKind::InvalidInput.because(format_args!("no object takes {min_bytes} bytes")));
        }
        let own_bytes = self.object_session(holder, round).ok_or_else(|| ended(holder))?.space.bytes();
        let (index, mut ranges) = (holder.server.index(), Vec::new());
        let mut wanted = want_bytes.min(self.draft.members[index].heap.free.bytes() / SHARES).max(min_bytes);
        while wanted >= min_bytes
            && ranges.len() < RANGES_PER_REPLY_MAX
            && let Some(found) = self.draft.members[index].heap.free.best_fit(min_bytes)
        {
            // Space is taken from the top of a free range, and tree regions from the bottom of the memory.
            // That leaves long free ranges in between for large objects.
            let bytes = wanted.min(found.end - found.start) / min_bytes * min_bytes;
            let range = found.end - bytes..found.end;
            self.assign_to_objects(holder.server, &range);
            self.propose(Change::Reserved(holder, range.clone()));
            wanted -= bytes;
            ranges.push(range);
        }
        let heap = &self.draft.members[index].heap;
        let worth_waiting = ranges.is_empty() && {
            let figures = heap.statistics();
            let held = figures.reserved_bytes - own_bytes + figures.deleted_bytes;
            held > 0 && held + heap.free.bytes() >= min_bytes
        };
        Ok(Reserved { ranges, worth_waiting })
    }

    pub fn unpin(&mut self, Unpin { round, pins }: Unpin) -> bool {
        let mut must_reconcile = false;
        for (holder, offsets) in pins {
            let Some(object_session) = self.object_session(holder, round) else { continue };
            let Some(pins) = &mut object_session.pins else {
                must_reconcile = true;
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
        must_reconcile
    }

    pub fn reconcile(&mut self, Reconcile { round, statements }: Reconcile) {
        for Statement { holder, space, pins } in statements {
            let Some(object_session) = self.object_session(holder, round) else { continue };
            // No real count comes near this limit, which keeps sums of counts from overflowing.
            let bounded = pins.into_iter().map(|(offset, count)| (offset, count.min(u32::MAX.into())));
            object_session.pins = Some(bounded.collect());
            for range in without(&object_session.space, space) {
                self.propose(Change::Returned(holder, range));
            }
            self.free_all_unpinned(holder.server);
        }
    }

    pub(super) fn free_unpinned(&mut self, server: ServerId, offsets: impl IntoIterator<Item = u64>) {
        for offset in offsets {
            if self.draft.members[server.index()].heap.can_free(offset) {
                self.propose(Change::Freed(server, offset));
            }
        }
    }

    fn free_all_unpinned(&mut self, server: ServerId) {
        self.free_unpinned(
            server,
            Vec::from_iter(self.draft.members[server.index()].heap.deleted.keys().copied()),
        );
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
