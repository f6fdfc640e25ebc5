//! Executing a batch of writes. For each server, one round trip locks and reads all the leaves, and a second posts
//! one log record that changes them all.
//!
//! A batch never waits for a lock and never splits a leaf, since that would hold up all its members. It skips any
//! write that needs either.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Mark, Result};
use farleaf_layout::{NodeRef, Patch, RECORD_HEADER_BYTES};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use smallvec::SmallVec;

use super::PendingWrite;
use crate::btree::Tree;
use crate::btree::locked_node::{LeafParts, LockedNode, try_lock_and_read_many};
use crate::btree::write::change::Change;
use crate::btree::write::leaf_queue::Turn;
use crate::btree::write::plan::{ChangeResult, Plan};
use crate::remote::Session;

/// The most leaves that are locked in one round trip.
const LEAVES_MAX: usize = 64;

/// The result of each write that was applied or that failed, with its index in the batch.
type Results = Vec<(usize, Result<ChangeResult>)>;

/// The changes of a batch that fall in one leaf.
struct LeafGroup<'a> {
    /// The index in the batch of each change.
    indices: SmallVec<[usize; 2]>,
    changes: SmallVec<[Change<'a>; 1]>,
    parts: LeafParts,
    _turn: Turn<'a>,
}

/// Runs `writes` and answers each. Those of one server are answered as soon as it is done, so that a slow server
/// delays only its own.
#[boxed]
pub async fn execute(tree: &Tree<'_>, writes: Vec<PendingWrite>) {
    let (changes, mut replies): (Vec<_>, Vec<_>) =
        writes.into_iter().map(|write| ((write.tree, write.change), Some(write.reply))).unzip();
    let changes: Vec<_> = changes.iter().map(|(tree, change)| (*tree, change.get())).collect();
    let (mut groups, mut in_flight) = (group_by_leaf(tree, &changes), FuturesUnordered::new());
    while let Some(server) = groups.last().map(|group| group.parts.leaf.server()) {
        let first = groups
            .partition_point(|group| group.parts.leaf.server() < server)
            .max(groups.len().saturating_sub(LEAVES_MAX));
        let groups = groups.split_off(first);
        in_flight.push(async move { (write_leaves(tree, &groups).await, groups) });
    }
    // Only the first reply to each write is sent, so `None` reaches just those that got no result.
    let mut reply = |index: usize, result| replies[index].take().map(|reply| reply.send(result));
    while let Some((results, groups)) = in_flight.next().await {
        results.into_iter().for_each(|(index, result)| drop(reply(index, Some(result))));
        groups.into_iter().flat_map(|group| group.indices).for_each(|index| drop(reply(index, None)));
    }
    (0..changes.len()).for_each(|index| drop(reply(index, None)));
}

/// Groups the changes by leaf, sorted by server. It leaves out leaves that are not cached, and those that another
/// task of this process is writing.
fn group_by_leaf<'c>(tree: &Tree<'c>, changes: &[(TreeRef, Change<'c>)]) -> Vec<LeafGroup<'c>> {
    let inner_nodes = tree.cache().inner_nodes();
    let cached: Vec<_> =
        changes.iter().map(|(tree, change)| inner_nodes.find_leaf(tree.root, change.key)).collect();
    let mut located: Vec<(NodeRef, usize)> =
        cached.iter().zip(0..).filter_map(|(cached, index)| Some((cached.as_ref()?.leaf, index))).collect();
    located.sort_unstable_by_key(|&(leaf, index)| (leaf.server(), leaf, index));
    let group = |members: &[(NodeRef, usize)]| {
        let (leaf, first) = members[0];
        let indices: SmallVec<_> = members.iter().take(Patch::EDITS_MAX).map(|&(_, index)| index).collect();
        let changes: SmallVec<[Change<'c>; 1]> =
            indices.iter().map(|&index: &usize| changes[index].1).collect();
        let keys = changes.iter().map(|change| change.key);
        let parts = LeafParts::from_cache(tree, &inner_nodes, cached[first]?, keys)?;
        Some(LeafGroup { indices, changes, parts, _turn: tree.state.leaf_queues.try_take_turn(leaf)? })
    };
    located.chunk_by(|first, second| first.0 == second.0).filter_map(group).collect()
}

/// Writes leaves of one server. If locking them fails, every write is skipped and meets the error again by itself.
async fn write_leaves(tree: &Tree<'_>, groups: &[LeafGroup<'_>]) -> Results {
    let Some(session) = tree.request.cluster.session(groups[0].parts.leaf.server()) else {
        return Vec::new();
    };
    let parts: Vec<_> = groups.iter().map(|group| &group.parts).collect();
    let Ok(locked) = try_lock_and_read_many(tree, &session, &parts).await else { return Vec::new() };
    let mut plans = Vec::with_capacity(groups.len());
    for (group, leaf) in groups.iter().zip(&locked) {
        let is_ordinary = |leaf: &&LockedNode<'_>| {
            let shape = leaf.header().shape;
            shape.height == 0 && shape.offer.is_none() && !leaf.needs_copy()
        };
        let plan = leaf
            .as_ref()
            .filter(is_ordinary)
            .and_then(|leaf| Plan::new(tree, leaf, None, &group.changes).ok());
        plans.extend(plan.map(|plan| (group, plan)));
    }
    // A record has a largest size, so many plans may take more than one.
    let (mut results, mut unposted) = (Vec::with_capacity(groups.len()), &mut plans[..]);
    while !unposted.is_empty() {
        let mut bytes = RECORD_HEADER_BYTES;
        let fitting = unposted.iter().take_while(|(_, plan)| {
            bytes += plan.record_bytes_max();
            bytes <= tree.geometry().record_bytes_max()
        });
        let (plans, later) = unposted.split_at_mut(fitting.count().max(1));
        post_plans(tree, &session, plans, &mut results).await;
        unposted = later;
    }
    results
}

/// Posts one record with all of `plans` that fit their leaves, and adds the results of their changes.
async fn post_plans(
    tree: &Tree<'_>,
    session: &Arc<Session>,
    plans: &mut [(&LeafGroup<'_>, Plan<'_>)],
    results: &mut Results,
) {
    let mut is_logged = [false; LEAVES_MAX];
    let posted = tree.request.post_visible_record(session, |record| {
        for ((_, plan), is_logged) in plans.iter_mut().zip(&mut is_logged) {
            *is_logged = !plan.changes_nothing() && plan.write_to(record);
        }
        is_logged.contains(&true)
    });
    let posted = posted.await;
    if is_logged.iter().filter(|&&is_logged| is_logged).count() > 1 {
        Mark::MultiLeafWrite.hit();
    }
    for ((group, plan), is_logged) in plans.iter_mut().zip(is_logged) {
        if !is_logged && !plan.changes_nothing() {
            // The leaf had no room.
            continue;
        }
        for (index_in_leaf, &index) in group.indices.iter().enumerate() {
            let result = plan.result.take_result(index_in_leaf).map(|result| match &posted {
                Err(error) if is_logged => Err(error.clone()),
                _ => Ok(result),
            });
            results.extend(result.map(|result| (index, result)));
        }
    }
}
