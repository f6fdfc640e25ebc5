//! Deciding what some changes do to a locked node, and writing that into a log record. Nothing here does I/O.

use std::sync::Arc;

use farleaf_common::{Bug, Result};
use farleaf_layout::{
    Edit, Entry, Header, Patch, Piece, RecordWriter, Stamp, Stored, StoredBuf, Target, Value, entry_bytes,
};
use smallvec::SmallVec;

use super::change::{Change, Condition, Effect, Outcome, Verdict};
use crate::btree::Tree;
use crate::btree::lock::NodeLock;
use crate::btree::locked_node::LockedNode;
use crate::btree::node::corrupt_under_lock;
use crate::btree::structure::has_become_emptier;
use crate::btree::versions::LeafCopy;
use crate::remote::Session;

/// What a write leaves to be done once its lock is released.
#[derive(Default)]
pub struct FollowUp {
    /// Pieces of large values, on other servers, that nothing points to any more.
    pub pieces_to_free: Vec<Piece>,
    pub should_try_merge: bool,
}

/// What one change did.
pub struct ChangeResult {
    pub outcome: Outcome,
    pub follow_up: FollowUp,
}

/// What a group of changes did to one node.
pub struct NodeResult {
    /// One for each change, in order.
    pub verdicts: SmallVec<[Verdict; 1]>,
    session: Arc<Session>,
    stamp: Stamp,
    follow_up: FollowUp,
}

impl NodeResult {
    #[inline]
    fn new(session: &Arc<Session>, stamp: Stamp) -> Self {
        Self { verdicts: SmallVec::new(), session: session.clone(), stamp, follow_up: FollowUp::default() }
    }

    pub fn all_skipped(node: &LockedNode<'_>, changes: usize) -> Self {
        let verdicts = SmallVec::from_elem(Verdict::Skipped, changes);
        Self { verdicts, ..Self::new(node.session(), node.header().stamp) }
    }

    /// The result of change `index`, unless it was skipped. The first caller also gets the node's follow-up work.
    pub fn take_result(&mut self, index: usize) -> Option<ChangeResult> {
        match std::mem::replace(self.verdicts.get_mut(index)?, Verdict::Skipped) {
            Verdict::Skipped => None,
            verdict => Some(ChangeResult {
                outcome: Outcome {
                    verdict,
                    change_index: 0,
                    session: self.session.clone(),
                    stamp: self.stamp,
                },
                follow_up: std::mem::take(&mut self.follow_up),
            }),
        }
    }

    /// The result of change `index`, with the node's follow-up work.
    #[inline]
    pub fn into_result(self, index: usize) -> ChangeResult {
        let Self { mut verdicts, session, stamp, follow_up } = self;
        let outcome = Outcome { verdict: verdicts.swap_remove(index), change_index: 0, session, stamp };
        ChangeResult { outcome, follow_up }
    }
}

/// The edits that some changes come to, given what their node holds.
pub struct Plan<'p> {
    tree: &'p Tree<'p>,
    node: &'p LockedNode<'p>,
    header: Header<'p>,
    /// Where the leaf is to be copied for a snapshot, in the same record.
    copy: Option<&'p LeafCopy<'p>>,
    /// One for each key that changes.
    edits: SmallVec<[Edit<'p>; 1]>,
    pub result: NodeResult,
}

impl<'p> Plan<'p> {
    /// Checks the conditions of `changes` in order. Each sees the effects of those before it.
    #[inline]
    pub fn new(
        tree: &'p Tree<'p>,
        node: &'p LockedNode<'p>,
        copy: Option<&'p LeafCopy<'p>>,
        changes: &[Change<'p>],
    ) -> Result<Self> {
        let header = node.header();
        let result = NodeResult::new(node.session(), header.stamp);
        let mut plan = Self { tree, node, header, copy, edits: SmallVec::new(), result };
        for change in changes {
            let verdict = if header.shape.covers(Target::Key(change.key)) {
                plan.add(change)?
            } else {
                Verdict::Skipped
            };
            plan.result.verdicts.push(verdict);
        }
        Ok(plan)
    }

    #[inline]
    fn add(&mut self, &Change { key, condition, effect }: &Change<'p>) -> Result<Verdict> {
        let earlier_edit = self.edits.iter().position(|edit| edit.key == key);
        let old = if earlier_edit.is_some() { None } else { self.entry_of(key)? };
        let current = earlier_edit.map_or(old.map(|old| old.stored), |index| self.edits[index].new);
        let is_unexpired = is_unexpired_value(self.tree, current);
        let holds = match condition {
            Condition::Unexpired(expected) => is_unexpired && current == Some(expected),
            Condition::NoIntent => !current.is_some_and(|stored| stored.form.is_intent()),
            Condition::Exactly(expected) => current == expected,
            Condition::ExactlyInEpoch(expected, epoch) => {
                current == Some(expected) && epoch == self.node.server_epoch()
            }
        };
        if !holds {
            return Ok(Verdict::Refused(current.map(StoredBuf::from)));
        }
        match (effect, earlier_edit) {
            (Effect::Store(new), Some(index)) => self.edits[index].new = new,
            (Effect::Store(new), None) if old.is_some() || new.is_some() => {
                self.edits.push(Edit { key, old, new })
            }
            _ => {}
        }
        Ok(Verdict::Applied { replaced: is_unexpired })
    }

    #[inline]
    fn entry_of(&self, key: &[u8]) -> Result<Option<Entry<'p>>> {
        let (fingerprint, node) = (self.tree.geometry().fingerprint(key), self.header.node);
        for slot in self.header.slots().filter(|slot| slot.fingerprint() == fingerprint) {
            let entry = Entry::parse(self.node.buffer.batch.bytes(), node, slot)
                .ok_or_else(|| corrupt_under_lock(node))?;
            if entry.key == key {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    pub fn cancel_unless_all_apply(&mut self) {
        if !self.result.verdicts.iter().all(Verdict::is_applied) {
            self.edits.clear();
        }
    }

    #[inline]
    pub fn changes_nothing(&self) -> bool {
        self.edits.is_empty()
    }

    /// Whether the node has room for the edits.
    pub fn fits(&self) -> bool {
        let shape = self.node.shape_after_write(&self.header, self.copy);
        Patch::new(&self.header, &shape, &self.edits).plan(self.tree.geometry()).is_ok()
    }

    /// An upper bound on what [`Self::write_to`] adds to a record, provided that no copy is to be made.
    pub fn record_bytes_max(&self) -> usize {
        // The constants cover the words that introduce the lock, the header, each entry and each freed piece.
        let entry = |edit: &Edit<'_>| edit.new.map_or(0, |new| entry_bytes(edit.key.len(), new.bytes.len()));
        let edits: usize = self.edits.iter().map(|edit| 24 + entry(edit)).sum();
        40 + self.header.bytes() + edits + 16 * self.unlinked_pieces().count()
    }

    /// Adds the edits to `record`, which will release the lock. False, with nothing added, if they do not fit.
    #[inline]
    pub fn write_to(&mut self, record: &mut RecordWriter<'_>) -> bool {
        let (geometry, header) = (self.tree.geometry(), &self.header);
        let shape = self.node.shape_after_write(header, self.copy);
        let mut patch = Patch::new(header, &shape, &self.edits);
        if patch.plan(geometry).is_err() {
            return false;
        }
        self.copy.inspect(|copy| copy.write(record, geometry, self.node));
        log_patch(self.tree, record, &self.node.lock, &patch, 0);
        let mut follow_up = FollowUp::default();
        for piece in self.unlinked_pieces() {
            // On the leaf's own server the free is in the same record. Elsewhere it must wait (rule 3).
            match piece.address.server() == header.node.server() {
                true => record.free(piece.address.offset(), piece.generation),
                false => follow_up.pieces_to_free.push(piece),
            }
        }
        follow_up.should_try_merge =
            patch.new_slots().is_some_and(|slots| has_become_emptier(geometry, header, slots));
        (self.result.stamp, self.result.follow_up) = (record.stamp(), follow_up);
        true
    }

    /// The pieces of large values that the old entries point to and the new ones do not.
    #[inline]
    fn unlinked_pieces(&self) -> impl Iterator<Item = Piece> {
        let replaced = self.edits.iter().filter_map(|edit| Some((edit.old?.stored, edit.new)));
        replaced.filter(|(old, _)| old.may_have_pieces()).flat_map(|(old, new)| {
            old.pieces().filter(move |piece| !new.is_some_and(|new| new.pieces().any(|kept| kept == *piece)))
        })
    }
}

/// Whether a key holds a value whose deadline, if it has one, has not passed.
///
/// This is all that the tree knows of deadlines. It is here, and not in the layer above, because the answer must
/// be found while the leaf is locked.
#[inline]
pub fn is_unexpired_value(tree: &Tree<'_>, stored: Option<Stored<'_>>) -> bool {
    stored.and_then(Value::parse).is_some_and(|value| !tree.request.has_passed(value.expires_ms))
}

/// Adds a planned patch to `record`, which will release `lock`, and updates the leaf's cached directory. `block`
/// is the cache block that last had that directory, or 0 if it is not known.
#[inline]
pub fn log_patch(
    tree: &Tree<'_>,
    record: &mut RecordWriter<'_>,
    lock: &NodeLock<'_>,
    patch: &Patch<'_>,
    block: u32,
) {
    lock.hand_to_record(record, patch.header.stamp);
    // Old entries are invalidated first, so that a reader never finds two valid entries for one key.
    if !Bug::NoWipe.is_on() {
        patch.wipe_retired(record);
    }
    patch.write(record);
    if let Some(slots) = patch.new_slots().filter(|_| patch.shape.height == 0) {
        let header_bytes = patch.shape.header_bytes(slots.len());
        tree.cache().directories.insert_in_block(
            block,
            patch.header.node,
            header_bytes,
            slots.iter().copied(),
        );
    }
}
