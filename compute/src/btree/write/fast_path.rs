//! Fast path for an unconditional put of a small, plain value whose leaf is cached.
//!
//! It is the write of [`super::node_write`] with every rare branch taken out, in one function and with no
//! allocation. If it meets anything unusual it releases the lock and declines, having changed nothing.

use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{Edit, Header, Patch, Slot, Stored, Target, entry_bytes};

use super::change::{Outcome, Verdict};
use super::plan::{is_unexpired_value, log_patch};
use crate::btree::Tree;
use crate::btree::lock::NodeLock;
use crate::btree::node::header_bytes_to_read;
use crate::btree::read::{entry_among_candidates, locate_in_cache, push_entry_reads};
use crate::btree::versions::{needs_copy, with_current_epoch};

/// `None` if it declines.
pub async fn put(tree: &Tree<'_>, key: &[u8], value: &[u8]) -> Option<Result<Outcome>> {
    let (request, geometry, directories) = (&tree.request, tree.geometry(), &tree.cache().directories);
    let new_bytes = entry_bytes(key.len(), value.len());
    // An entry that shrinks could leave the leaf underfull, and merging is the general path's job.
    let (location, session) = locate_in_cache(tree, key, true)
        .filter(|(location, _)| location.slots.iter().all(|slot| slot.bytes() <= new_bytes))?;
    let leaf = location.leaf;
    let session = session.as_ref().filter(|session| {
        session.ensure_writable().is_ok() && session.has_ring_space(geometry.record_bytes_max())
    })?;
    // On shared memory, the old entry loads into the CPU's cache while the batch is being built.
    for slot in location.slots.iter() {
        session.link.prefetch(leaf.offset() + slot.offset() as u64, slot.bytes());
    }
    let _turn = tree.state.leaf_queues.try_take_turn(leaf)?;

    // First round trip: lock the leaf, and read its header and the key's old entry.
    let mut batch = request.buffer(Role::Leaf).ok()?;
    let header_bytes = header_bytes_to_read(geometry, location.header_bytes);
    let mut lock = NodeLock::push_cas_and_epochs(request, session, leaf, &mut batch);
    batch.push(Verb::Read { remote: leaf.offset(), local: 0, len: header_bytes });
    push_entry_reads(&mut batch, &location);
    let batch = request.round_trip(session, batch).await.ok()?;
    let epochs = lock.complete_cas_and_epochs(&batch)?;

    let parsed = Header::parse(&batch.bytes()[..header_bytes], leaf);
    let Ok(header) = &parsed else {
        // With no cached directory, the general path will read the whole leaf in its first round trip.
        directories.remove(leaf.address);
        return None;
    };
    if header.candidates(geometry.fingerprint(key)) != Some(location.slots) {
        directories.update_from(header);
        return None;
    }
    if location.slots.is_empty() {
        // This is an insert, and a new entry usually goes just below the lowest one.
        let lowest = header.slots().next_back().map_or(geometry.node_bytes, Slot::offset);
        session.link.prefetch(leaf.offset() + lowest.saturating_sub(new_bytes) as u64, new_bytes);
    }
    let (shape, old) = (&header.shape, entry_among_candidates(batch.bytes(), &location, key));
    let is_ordinary = shape.height == 0
        && shape.offer.is_none()
        && shape.covers(Target::Key(key))
        && !needs_copy(shape, &epochs)
        && match &old {
            Some(old) => !old.stored.form.is_intent() && !old.stored.may_have_pieces(),
            None => location.slots.is_empty(),
        };
    if !is_ordinary {
        return None;
    }
    let replaced = is_unexpired_value(tree, old.as_ref().map(|old| old.stored));
    let shape = with_current_epoch(shape, &epochs);
    let edits = [Edit { key, old, new: Some(Stored::plain(value)) }];
    let mut patch = Patch::new(header, &shape, &edits);
    patch.plan(geometry).ok()?;

    // Second round trip: the log record, the changes to the leaf, and the unlock.
    let posted = request.post_visible_record(session, |record| {
        log_patch(tree, record, &lock, &patch, location.block);
        true
    });
    match posted.await {
        Ok(stamp) => Some(Ok(Outcome {
            verdict: Verdict::Applied { replaced },
            change_index: 0,
            session: session.clone(),
            stamp: stamp?,
        })),
        Err(error) => (error.kind() != ErrorKind::Unavailable).then_some(Err(error)),
    }
}
