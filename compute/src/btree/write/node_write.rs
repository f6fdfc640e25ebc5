//! The general case of changing one node's entries: lock and read it, plan the change, and post the log record.
//!
//! It serves leaves and inner nodes alike. An inner node's entries are its pointers to its children.

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_fabric::Role;
use farleaf_layout::{RecordWriter, Target, entry_bytes};

use super::change::{Change, Effect, Outcome, Verdict};
use super::plan::{ChangeResult, FollowUp, NodeResult, Plan};
use crate::btree::locked_node::{LockedNode, ReadScope, lock_found_by};
use crate::btree::node::corrupt_under_lock;
use crate::btree::search::Search;
use crate::btree::versions::LeafCopy;
use crate::btree::{Tree, structure};
use crate::extent::{self, StagedExtent};

/// Applies one change to the node at `height`, without queueing behind other writers of this process. `None` if
/// the tree is not that tall.
#[boxed]
pub async fn write_at_height<'c>(
    tree: &'c Tree<'c>,
    height: u8,
    change: Change<'c>,
    staged: Option<&StagedExtent>,
) -> Result<Option<Outcome>> {
    let Some(mut search) = Search::start(tree, height, Target::Key(change.key)).await? else {
        return Ok(None);
    };
    let Some(result) = write_one(tree, height, &mut search, change, staged).await? else { return Ok(None) };
    Ok(Some(follow_up(tree, height, change.key, result).await))
}

/// Applies one change to the node that `search` finds, splitting that node if it is full.
pub async fn write_one(
    tree: &Tree<'_>,
    height: u8,
    search: &mut Search<'_>,
    change: Change<'_>,
    staged: Option<&StagedExtent>,
) -> Result<Option<ChangeResult>> {
    let fingerprint = [tree.geometry().fingerprint(change.key)];
    let role = if height == 0 { Role::Leaf } else { Role::Parent };
    loop {
        let Some(mut locked) = lock_found_by(tree, search, ReadScope::Entries(&fingerprint), role).await?
        else {
            return Ok(None);
        };
        if let Some(written) = write_locked(tree, &mut locked, &[change], staged, false).await? {
            if height > 0 {
                update_cached_inner(tree, &locked, change, &written.verdicts[0]);
            }
            return Ok(Some(written.into_result(0)));
        }
        // Only a change that stores something can run out of room.
        let Effect::Store(Some(new)) = change.effect else { return Err(corrupt_under_lock(locked.node())) };
        structure::make_room(tree, locked, change.key, entry_bytes(change.key.len(), new.bytes.len()))
            .await?;
        tree.request.check_deadline(&"room in a node")?;
        let Some(again) = search.restart().await? else { return Ok(None) };
        *search = again;
    }
}

fn update_cached_inner(tree: &Tree<'_>, inner: &LockedNode<'_>, change: Change<'_>, verdict: &Verdict) {
    match change.effect {
        Effect::Store(Some(new))
            if verdict.is_applied()
                && let Some(child) = new.child() =>
        {
            tree.cache().add_child(&inner.header(), change.key, child);
        }
        _ => tree.cache().remove_inner(inner.node().address),
    }
}

/// Applies all of `changes` in one record, or none. The verdict is that of the change which prevented it, if any.
pub async fn write_atomically(tree: &Tree<'_>, changes: &[Change<'_>]) -> Result<Outcome> {
    let mut search = Search::for_leaf(tree, Target::Key(changes[0].key)).await?;
    let written = write_group(tree, &mut search, changes, true).await?;
    let skipped = written.verdicts.iter().position(|verdict| matches!(verdict, Verdict::Skipped));
    let refused = || written.verdicts.iter().position(|verdict| !verdict.is_applied());
    let change_index = skipped.or_else(refused).unwrap_or(0);
    let outcome = follow_up(tree, 0, changes[0].key, written.into_result(change_index)).await;
    Ok(Outcome { change_index, ..outcome })
}

/// Applies `changes` under one lock of the leaf that `search` finds. It never splits the leaf: unless
/// `all_or_none`, it applies as many of the first changes as fit, and skips the others.
pub async fn write_group(
    tree: &Tree<'_>,
    search: &mut Search<'_>,
    changes: &[Change<'_>],
    all_or_none: bool,
) -> Result<NodeResult> {
    let fingerprints: Vec<_> = changes.iter().map(|change| tree.geometry().fingerprint(change.key)).collect();
    let locked = lock_found_by(tree, search, ReadScope::Entries(&fingerprints), Role::Leaf).await?;
    let (mut leaf, mut count) = (locked.expect("every tree has a leaf"), changes.len());
    loop {
        match write_locked(tree, &mut leaf, &changes[..count], None, all_or_none).await? {
            Some(written) => return Ok(written),
            None if count > 1 && !all_or_none => count /= 2,
            None => return Ok(NodeResult::all_skipped(&leaf, changes.len())),
        }
    }
}

/// Plans `changes` against a locked node and posts their record. `None`, with the node still locked, if they do
/// not fit.
async fn write_locked<'a>(
    tree: &Tree<'a>,
    locked: &mut LockedNode<'a>,
    changes: &[Change<'_>],
    staged: Option<&StagedExtent>,
    all_or_none: bool,
) -> Result<Option<NodeResult>> {
    let request = &tree.request;
    let copy = if locked.needs_copy() { LeafCopy::reserve(tree, locked).await? } else { None };
    let (session, mut plan) = (locked.session(), Plan::new(tree, locked, copy.as_ref(), changes)?);
    if all_or_none {
        plan.cancel_unless_all_apply();
    }
    if plan.changes_nothing() {
        return Ok(Some(plan.result));
    }
    if let Some(staged) = staged {
        // A claim cannot be taken back cheaply, so it is made only once the write is sure to go ahead.
        if !plan.fits() {
            return Ok(None);
        }
        staged
            .claim_on_other_servers(request, session)
            .await
            .inspect_err(|error| request.ask_for_sweep(error))?;
    }
    let build = |record: &mut RecordWriter<'_>| {
        staged.inspect(|staged| staged.claim_in_record(session.server, record));
        plan.write_to(record)
    };
    let posted = request.post_visible_record(session, build).await;
    if let (Err(error), Some(_)) = (&posted, staged) {
        request.ask_for_sweep(error);
    }
    Ok(posted?.map(|_| plan.result))
}

/// Does what a write leaves for after its unlock: freeing the old value's memory on other servers, and merging a
/// node that has become underfull. The write has taken effect, so a failure here is only left for the sweep.
pub async fn follow_up(tree: &Tree<'_>, height: u8, key: &[u8], result: ChangeResult) -> Outcome {
    let ChangeResult { outcome, follow_up: FollowUp { pieces_to_free, should_try_merge } } = result;
    if !pieces_to_free.is_empty() {
        extent::free_once_unlinked(&tree.request, &outcome.session, outcome.stamp, &pieces_to_free)
            .await
            .unwrap_or_else(|error| tree.request.ask_for_sweep(&error));
    }
    if should_try_merge && let Err(error) = structure::merge_while_underfull(tree, height, key).await {
        tree.request.ask_for_sweep(&error);
    }
    outcome
}
