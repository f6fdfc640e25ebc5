//! Deciding what some changes do to a locked node, and putting that in a record. Nothing here waits.

use std::sync::Arc;

use farleaf_common::{Bug, Result};
use farleaf_layout::{
    Edit, Entry, Header, Patch, Piece, RecordWriter, Stamp, StoredBuf, Target, Value, entry_bytes,
};
use smallvec::SmallVec;

use super::change::{Change, Condition, Effect, Outcome, Verdict};
use super::history::Copy;
use super::hold::{Held, damaged};
use super::lock::Lock;
use super::merge::has_thinned;
use crate::op::Op;
use crate::session::Session;

/// What a write leaves to be done once its lock is free.
#[derive(Default)]
pub(super) struct Aftermath {
    /// Pieces on other servers that nothing points to any more.
    pub orphans: Vec<Piece>,
    pub has_thinned: bool,
}

/// What a group of changes did to one node.
pub(super) struct Written {
    pub verdicts: SmallVec<[Verdict; 1]>,
    session: Arc<Session>,
    stamp: Stamp,
    aftermath: Aftermath,
}

/// What one change did.
pub(super) type Share = (Outcome, Aftermath);

impl Written {
    /// The share of change `index`, unless nothing was done for it. The first to ask gets the aftermath.
    pub fn share(&mut self, index: usize) -> Option<Share> {
        match std::mem::replace(self.verdicts.get_mut(index)?, Verdict::Elsewhere) {
            Verdict::Elsewhere => None,
            verdict => Some((
                Outcome { verdict, session: self.session.clone(), stamp: self.stamp },
                std::mem::take(&mut self.aftermath),
            )),
        }
    }

    /// The share of the change that the node was searched for.
    #[inline]
    pub fn into_first(mut self) -> Share {
        (
            Outcome { verdict: self.verdicts.swap_remove(0), session: self.session, stamp: self.stamp },
            self.aftermath,
        )
    }
}

pub(super) struct Plan<'h> {
    op: &'h Op<'h>,
    held: &'h Held<'h>,
    header: Header<'h>,
    copy: Option<&'h Copy<'h>>,
    /// One for each key that changes.
    edits: SmallVec<[Edit<'h>; 1]>,
    pub written: Written,
}

impl<'h> Plan<'h> {
    /// Judges `changes` in order, each seeing those before it.
    #[inline]
    pub fn new(
        op: &'h Op<'h>,
        held: &'h Held<'h>,
        copy: Option<&'h Copy<'h>>,
        changes: &[Change<'h>],
    ) -> Result<Self> {
        let header = held.header();
        let written = Written {
            verdicts: SmallVec::new(),
            session: held.session().clone(),
            stamp: header.stamp,
            aftermath: Aftermath::default(),
        };
        let mut plan = Self { op, held, header, copy, edits: SmallVec::new(), written };
        for change in changes {
            let verdict = if header.shape.covers(Target::Key(change.key)) {
                plan.judge(change)?
            } else {
                Verdict::Elsewhere
            };
            plan.written.verdicts.push(verdict);
        }
        Ok(plan)
    }

    #[inline]
    fn judge(&mut self, &Change { key, condition, effect }: &Change<'h>) -> Result<Verdict> {
        let edited = self.edits.iter().position(|edit| edit.key == key);
        let old = if edited.is_some() { None } else { self.entry_of(key)? };
        let current = edited.map_or(old.map(|old| old.stored), |index| self.edits[index].new);
        let is_live = current.and_then(Value::parse).is_some_and(|value| !self.op.has_expired(&value));
        let holds = match condition {
            Condition::Live(expected) => is_live && current == Some(expected),
            Condition::Settled => !current.is_some_and(|stored| stored.form.is_intent()),
            Condition::Exactly(expected) => current == expected,
            Condition::ExactlyInEra(expected, era) => current == Some(expected) && era == self.held.era(),
        };
        if !holds {
            return Ok(Verdict::Refused(current.map(StoredBuf::from)));
        }
        match (effect, edited) {
            (Effect::Store(new), Some(index)) => self.edits[index].new = new,
            (Effect::Store(new), None) if old.is_some() || new.is_some() => {
                self.edits.push(Edit { key, old, new })
            }
            _ => {}
        }
        Ok(Verdict::Applied { replaced: is_live })
    }

    #[inline]
    fn entry_of(&self, key: &[u8]) -> Result<Option<Entry<'h>>> {
        let (fingerprint, node) = (self.op.geometry().fingerprint(key), self.header.node);
        for slot in self.header.slots().filter(|slot| slot.fingerprint() == fingerprint) {
            let entry =
                Entry::parse(self.held.image.batch.bytes(), node, slot).ok_or_else(|| damaged(node))?;
            if entry.key == key {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// Changes nothing unless every change applies.
    pub fn all_or_none(&mut self) {
        if !self.written.verdicts.iter().all(|verdict| matches!(verdict, Verdict::Applied { .. })) {
            self.edits.clear();
        }
    }

    #[inline]
    pub fn changes_nothing(&self) -> bool {
        self.edits.is_empty()
    }

    pub fn fits(&self) -> bool {
        let shape = self.held.shape_after_write(&self.header, self.copy);
        Patch::new(&self.header, &shape, &self.edits).plan(self.op.geometry()).is_ok()
    }

    /// No less than what [`Self::write`] adds to a record, when there is no copy.
    pub fn record_bytes_max(&self) -> usize {
        let entry = |edit: &Edit<'_>| edit.new.map_or(0, |new| entry_bytes(edit.key.len(), new.bytes.len()));
        let edits: usize = self.edits.iter().map(|edit| 24 + entry(edit)).sum();
        40 + self.header.bytes() + edits + 16 * self.dropped_pieces().count()
    }

    /// Logs the edits, which releases the lock. False, with nothing logged, if the node has no room.
    #[inline]
    pub fn write(&mut self, record: &mut RecordWriter<'_>) -> bool {
        let (geometry, header) = (self.op.geometry(), &self.header);
        let shape = self.held.shape_after_write(header, self.copy);
        let mut patch = Patch::new(header, &shape, &self.edits);
        if patch.plan(geometry).is_err() {
            return false;
        }
        self.copy.inspect(|copy| copy.write(record, geometry, self.held));
        self.op.write_patch(record, &self.held.lock, &patch, 0);
        let mut aftermath = Aftermath::default();
        for piece in self.dropped_pieces() {
            match piece.address.server() == header.node.server() {
                true => record.free(piece.address.offset(), piece.generation),
                false => aftermath.orphans.push(piece),
            }
        }
        aftermath.has_thinned = patch.new_slots().is_some_and(|slots| has_thinned(geometry, header, slots));
        (self.written.stamp, self.written.aftermath) = (record.stamp(), aftermath);
        true
    }

    /// The pieces that the old entries point to and the new ones do not.
    #[inline]
    fn dropped_pieces(&self) -> impl Iterator<Item = Piece> {
        let replaced = self.edits.iter().filter_map(|edit| Some((edit.old?.stored, edit.new)));
        replaced.filter(|(old, _)| old.may_have_pieces()).flat_map(|(old, new)| {
            old.pieces().filter(move |piece| !new.is_some_and(|new| new.pieces().any(|kept| kept == *piece)))
        })
    }
}

impl Op<'_> {
    /// Logs a planned patch, which releases the lock, and tells the cache. `block` is where that last had the
    /// directory, or 0.
    #[inline]
    pub fn write_patch(&self, record: &mut RecordWriter<'_>, lock: &Lock<'_>, patch: &Patch<'_>, block: u32) {
        lock.begin(record, patch.header.stamp);
        if !Bug::NoWipe.is_on() {
            patch.wipe_retired(record);
        }
        patch.write(record);
        if let Some(slots) = patch.new_slots().filter(|_| patch.shape.height == 0) {
            let header_bytes = patch.shape.header_bytes(slots.len());
            self.cluster.cache.directories.keep_in(
                block,
                patch.header.node,
                header_bytes,
                slots.iter().copied(),
            );
        }
    }
}
