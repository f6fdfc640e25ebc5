//! Changing the entries of one node: lock and read, decide, then `[WRITE record, WRITE changes, WRITE unlock]`.

use std::sync::Arc;

use farleaf_common::{Bug, Result};
use farleaf_fabric::Role;
use farleaf_layout::{
    Edit, Entry, Header, Patch, Piece, RecordWriter, Stamp, Stored, StoredBuf, Target, Value, entry_bytes,
};
use smallvec::SmallVec;

use super::extent::Staged;
use super::history::Copy;
use super::lock::{Held, Need, damaged};
use super::merge::has_thinned;
use super::search::Search;
use crate::op::Op;
use crate::session::Session;

/// What a key must hold for a change to apply.
#[derive(Clone, Copy, Debug)]
pub enum Condition<'a> {
    /// Anything but an intent.
    Settled,
    Exactly(Option<Stored<'a>>),
}

#[derive(Clone, Copy, Debug)]
pub enum Effect<'a> {
    /// Stores this, or deletes the key.
    Store(Option<Stored<'a>>),
    /// Only the condition matters.
    Keep,
}

#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    pub key: &'a [u8],
    pub condition: Condition<'a>,
    pub effect: Effect<'a>,
}

impl<'a> Change<'a> {
    /// Replaces exactly `old` with `new`.
    pub fn swap(key: &'a [u8], old: Option<Stored<'a>>, new: Option<Stored<'a>>) -> Self {
        Self { key, condition: Condition::Exactly(old), effect: Effect::Store(new) }
    }
}

#[derive(Clone, Debug)]
pub enum Verdict {
    /// `replaced` is whether the key had a value that had not expired.
    Applied { replaced: bool },
    /// The condition failed, because the key holds this.
    Refused(Option<StoredBuf>),
    /// The key is not in this node.
    Elsewhere,
}

/// A verdict, and the record that must be durable for it to stand.
pub struct Outcome {
    pub verdict: Verdict,
    pub session: Arc<Session>,
    pub stamp: Stamp,
}

/// What a group of changes did to one node.
pub(super) struct Written {
    pub verdicts: SmallVec<[Verdict; 1]>,
    pub session: Arc<Session>,
    pub stamp: Stamp,
    /// Pieces on other servers that nothing points to any more.
    orphans: Vec<Piece>,
    thinned: bool,
}

type Edits<'a> = SmallVec<[Edit<'a>; 2]>;

impl<'a> Op<'a> {
    /// Applies one change at `height`, splitting nodes as needed. `None` if the tree is not that tall.
    ///
    /// `staged` has the pieces that the change points to for the first time.
    pub(super) async fn write_alone(
        &self,
        height: u8,
        change: Change<'_>,
        staged: Option<&Staged>,
    ) -> Result<Option<Outcome>> {
        let Some(mut search) = self.search(height, Target::Key(change.key)).await? else { return Ok(None) };
        let Some(written) = self.write_searched(height, &mut search, change, staged).await? else {
            return Ok(None);
        };
        Ok(Some(self.conclude(height, change.key, written).await))
    }

    #[inline]
    pub(super) async fn write_searched(
        &self,
        height: u8,
        search: &mut Search<'_>,
        change: Change<'_>,
        staged: Option<&Staged>,
    ) -> Result<Option<Written>> {
        let fingerprint = [self.geometry().fingerprint(change.key)];
        let role = if height == 0 { Role::Leaf } else { Role::Parent };
        loop {
            let Some(held) = self.hold_searched(search, Need::Entries(&fingerprint), role).await? else {
                return Ok(None);
            };
            let held = match self.apply(held, &[change], staged, false).await? {
                Ok(written) => return Ok(Some(written)),
                Err(held) => held,
            };
            let Effect::Store(Some(new)) = change.effect else { return Err(damaged(held.image.node)) };
            self.make_room(held, change.key, entry_bytes(change.key.len(), new.bytes.len())).await?;
            self.expect_time(&"room in a node")?;
            let Some(again) = search.restart().await? else { return Ok(None) };
            *search = again;
        }
    }

    /// Applies all of `changes` in one record, or none. `None` unless one leaf has the keys and the room.
    pub async fn write_atomically(&self, changes: &[Change<'_>]) -> Result<Option<(Vec<Verdict>, Outcome)>> {
        let mut search = self.search_leaf(Target::Key(changes[0].key)).await?;
        let Some(written) = self.write_group(&mut search, changes, true).await? else { return Ok(None) };
        let verdicts = written.verdicts.to_vec();
        let outcome = self.conclude(0, changes[0].key, written).await;
        Ok((!verdicts.iter().any(|verdict| matches!(verdict, Verdict::Elsewhere)))
            .then_some((verdicts, outcome)))
    }

    /// Applies `changes` to the leaf of the first. `None` if it has no room for them.
    pub(super) async fn write_group(
        &self,
        search: &mut Search<'_>,
        changes: &[Change<'_>],
        all_or_none: bool,
    ) -> Result<Option<Written>> {
        let fingerprints: Vec<_> =
            changes.iter().map(|change| self.geometry().fingerprint(change.key)).collect();
        let Some(held) = self.hold_searched(search, Need::Entries(&fingerprints), Role::Leaf).await? else {
            return Ok(None);
        };
        Ok(self.apply(held, changes, None, all_or_none).await?.ok())
    }

    /// Hands the node back, still locked, if it has no room.
    #[inline]
    async fn apply(
        &self,
        mut held: Held<'a>,
        changes: &[Change<'_>],
        staged: Option<&Staged>,
        all_or_none: bool,
    ) -> Result<Result<Written, Held<'a>>> {
        let mut copy = None;
        if held.is_wanted_by_a_snapshot() {
            (held, copy) = Box::pin(self.prepare_copy(held)).await?;
        }
        let header = held.header();
        let (verdicts, mut edits) = self.decide(&held, &header, changes)?;
        if all_or_none && !verdicts.iter().all(|verdict| matches!(verdict, Verdict::Applied { .. })) {
            edits.clear();
        }
        let mut written = Written {
            verdicts,
            session: held.session().clone(),
            stamp: header.stamp,
            orphans: Vec::new(),
            thinned: false,
        };
        if edits.is_empty() {
            return Ok(Ok(written));
        }
        let shape = held.shape_after_write(copy.as_ref());
        let has_room = match staged {
            Some(_) if Patch::plan(self.geometry(), &header, shape, &edits).is_err() => false,
            Some(staged) => Box::pin(self.claim_elsewhere(staged, held.session())).await.map(|()| true)?,
            None => true,
        };
        let build = |record: &mut RecordWriter<'_>| {
            let Some(patch) = Patch::plan(self.geometry(), &header, shape, &edits).ok().filter(|_| has_room)
            else {
                return false;
            };
            copy.iter().for_each(|copy: &Copy<'_>| copy.write(record, self.geometry(), &held));
            held.lock.begin(record, header.stamp);
            if !Bug::NoWipe.is_on() {
                patch.wipe_retired(record);
            }
            patch.write(record);
            staged.inspect(|staged| staged.claim_on(held.session().server, record));
            for piece in dropped_pieces(&edits) {
                match piece.address.server() == held.session().server {
                    true => record.free(piece.address.offset(), piece.generation),
                    false => written.orphans.push(piece),
                }
            }
            if let Some(slots) = patch.new_slots() {
                written.thinned = has_thinned(self.geometry(), &header, slots);
                if shape.height == 0 {
                    self.cluster.cache.keep_directory(
                        header.node,
                        shape.header_bytes(slots.len()),
                        slots.iter().copied(),
                    );
                }
            }
            true
        };
        let committed = self.commit_visible(held.session(), build).await?;
        if shape.height > 0 {
            self.cluster.cache.forget_inner(header.node.address);
        }
        drop(edits);
        Ok(committed.map(|stamp| Written { stamp, ..written }).ok_or(held))
    }

    /// Judges `changes` in order, each seeing those before it, and folds them into one edit for each key.
    #[inline]
    fn decide<'h>(
        &self,
        held: &'h Held<'_>,
        header: &Header<'h>,
        changes: &[Change<'h>],
    ) -> Result<(SmallVec<[Verdict; 1]>, Edits<'h>)> {
        let (mut verdicts, mut edits) = (SmallVec::new(), Edits::new());
        for &Change { key, condition, effect } in changes {
            if !header.shape.covers(Target::Key(key)) {
                verdicts.push(Verdict::Elsewhere);
                continue;
            }
            let index = match edits.iter().position(|edit| edit.key == key) {
                Some(index) => index,
                None => {
                    let old = self.entry_of(held, header, key)?;
                    edits.push(Edit { key, old, new: old.map(|old| old.stored) });
                    edits.len() - 1
                }
            };
            let current = edits[index].new;
            let holds = match condition {
                Condition::Settled => !current.is_some_and(|stored| stored.form.is_intent()),
                Condition::Exactly(expected) => current == expected,
            };
            if let (true, Effect::Store(new)) = (holds, effect) {
                edits[index].new = new;
            }
            verdicts.push(match holds {
                true => Verdict::Applied {
                    replaced: current.and_then(Value::parse).is_some_and(|value| !self.has_expired(&value)),
                },
                false => Verdict::Refused(current.map(StoredBuf::from)),
            });
        }
        // Storing the same bytes again is still a write, with a new version; only untouched entries drop out.
        let is_untouched = |edit: &Edit<'_>| match (edit.old, edit.new) {
            (Some(old), Some(new)) => std::ptr::eq(old.stored.bytes, new.bytes),
            (old, new) => old.is_none() && new.is_none(),
        };
        edits.retain(|edit| !is_untouched(edit));
        Ok((verdicts, edits))
    }

    #[inline]
    fn entry_of<'h>(&self, held: &'h Held<'_>, header: &Header<'h>, key: &[u8]) -> Result<Option<Entry<'h>>> {
        let fingerprint = self.geometry().fingerprint(key);
        for slot in header.slots().filter(|slot| slot.fingerprint() == fingerprint) {
            let entry = Entry::parse(held.image.batch.bytes(), header.node, slot)
                .ok_or_else(|| damaged(header.node))?;
            if entry.key == key {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    #[inline]
    pub fn has_expired(&self, value: &Value<'_>) -> bool {
        value.expires_ms.is_some_and(|expires_ms| expires_ms <= self.runtime().wall_ms())
    }

    /// Does the housekeeping that a write calls for, and returns the first change's outcome. The write has
    /// happened, so a failure here is not its failure: the sweep does what is left.
    #[inline]
    pub(super) async fn conclude(&self, height: u8, key: &[u8], mut written: Written) -> Outcome {
        if !written.orphans.is_empty() {
            let _ = Box::pin(self.free_elsewhere(&written.session, written.stamp, &written.orphans)).await;
        }
        if written.thinned {
            let _ = self.shrink(height, key).await;
        }
        Outcome { verdict: written.verdicts.swap_remove(0), session: written.session, stamp: written.stamp }
    }
}

/// The pieces that the old entries point to and the new ones do not.
#[inline]
fn dropped_pieces<'e>(edits: &'e [Edit<'e>]) -> impl Iterator<Item = Piece> {
    edits
        .iter()
        .filter_map(|edit| Some((edit.old?.stored, edit.new)))
        .filter(|(old, _)| old.may_have_pieces())
        .flat_map(|(old, new)| {
            old.pieces().filter(move |piece| !new.is_some_and(|new| new.pieces().any(|kept| kept == *piece)))
        })
}
