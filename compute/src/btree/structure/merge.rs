//! Merging underfull nodes, and making the tree shorter.
//!
//! Both are the same step: a node, the *survivor*, absorbs the node that it points to. That is its right sibling,
//! or for a root its only child. On one server the step is one log record. For two servers, see
//! [`super::cross_server_merge`].

use std::collections::BTreeSet;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Mark, Result};
use farleaf_fabric::Role;
use farleaf_layout::{
    Geometry, Header, Node, NodeRef, Rewrite, Right, SLOT_BYTES, Shape, Slot, Stamp, Stored, Target,
};
use parking_lot::Mutex;

use super::cross_server_merge;
use super::hints::remove_hint;
use super::node_alloc::{cache_rewritten, log_free, log_rewrite};
use crate::btree::locked_node::{LockedNode, ReadScope, lock_and_read, lock_covering, try_lock_and_read};
use crate::btree::search::{await_durable_link, load_root};
use crate::btree::{Tree, node};

/// A merged node is left with some room, so that the next insert does not split it again.
const MERGED_PERCENT_MAX: usize = 75;
const POSTPONED_MAX: usize = 1 << 16;
const SECOND_LOCK_ATTEMPTS: usize = 8;

/// Leaves that became underfull while a snapshot was open, by tree and low fence.
#[derive(Default)]
pub struct PostponedMerges(Mutex<BTreeSet<(TreeRef, Vec<u8>)>>);

/// How full a node is, in the steps at which a merge is worth another try.
#[derive(PartialEq, PartialOrd)]
enum Fullness {
    Empty,
    UpToAnEighth,
    UpToAQuarter,
    Enough,
}

fn fullness(geometry: &Geometry, shape: &Shape<'_>, entries_bytes: usize) -> Fullness {
    let room = geometry.node_bytes - shape.header_bytes(0);
    match entries_bytes {
        0 => Fullness::Empty,
        bytes if bytes <= room / 8 => Fullness::UpToAnEighth,
        bytes if bytes <= room / 4 => Fullness::UpToAQuarter,
        _ => Fullness::Enough,
    }
}

/// Whether a node is no more than a quarter full.
pub fn is_underfull(geometry: &Geometry, header: &Header<'_>) -> bool {
    fullness(geometry, &header.shape, header.entries_bytes()) < Fullness::Enough
}

/// Whether a write has taken a node down to a lower [`Fullness`]. Only then is a merge tried, since trying after
/// every delete from an underfull node would double the cost of those deletes.
pub fn has_become_emptier(geometry: &Geometry, before: &Header<'_>, after: &[Slot]) -> bool {
    let after = fullness(geometry, &before.shape, after.iter().map(|slot| slot.bytes() + SLOT_BYTES).sum());
    after < Fullness::Enough
        && before.shape.depth > 0
        && after < fullness(geometry, &before.shape, before.entries_bytes())
}

/// What a survivor holds once it has absorbed another node.
pub struct MergedContents<'a> {
    shape: Shape<'a>,
    entries: Vec<(&'a [u8], Stored<'a>)>,
}

impl<'a> MergedContents<'a> {
    pub fn new(survivor: &Node<'a>, absorbed: &Node<'a>, epoch: u64) -> Self {
        let (ours, theirs) = (survivor.header.shape, absorbed.header.shape);
        // A root that absorbs its only child drops its own entry, which pointed to that child.
        let mut entries = if ours.height == theirs.height { survivor.sorted() } else { Vec::new() };
        entries.extend(absorbed.sorted());
        let shape = Shape {
            height: theirs.height,
            right: theirs.right,
            link_stamp: Stamp::ORIGIN,
            epoch: epoch.max(ours.epoch).max(theirs.epoch),
            previous: None,
            ..ours
        };
        Self { shape, entries }
    }

    pub fn as_rewrite(&self) -> Rewrite<'_> {
        Rewrite { shape: self.shape, entries: &self.entries }
    }
}

/// Merges the node at `height` that covers `key` with its siblings, for as long as it is underfull and they fit.
/// Returns how many nodes that freed.
#[boxed]
pub async fn merge_while_underfull(tree: &Tree<'_>, height: u8, key: &[u8]) -> Result<u64> {
    let mut freed = 0;
    while let Some(buffer) = node::read_covering(tree, height, Target::Key(key)).await? {
        let header = buffer.validated().header;
        let is_only_node_of_level = header.shape.low.is_empty() && header.shape.right.is_none();
        let has_merged = match is_only_node_of_level {
            true => collapse_root(tree).await?,
            false => is_underfull(tree.geometry(), &header) && merge_with_a_sibling(tree, &header).await?,
        };
        if !has_merged {
            break;
        }
        freed += 1;
        tree.request.check_deadline(&"merges")?;
    }
    Ok(freed)
}

/// Starts, in the background, the merges of all trees that open snapshots have held up.
pub fn resume_postponed_merges(any_tree: &Tree<'_>) {
    let postponed = std::mem::take(&mut *any_tree.state.postponed_merges.0.lock());
    if postponed.is_empty() {
        return;
    }
    let owned = any_tree.fork_unmetered();
    any_tree.request.spawn(async move {
        for (reference, key) in postponed {
            let tree = owned.tree().other(reference);
            tree.request.deadline.renew();
            let _ = merge_while_underfull(&tree, 0, &key).await;
        }
    });
}

/// Prefers a sibling on the node's own server, since a merge across servers waits for disks. Always merging to the
/// left would keep the head of a queue on one server, and bring every leaf of that queue over to it.
async fn merge_with_a_sibling(tree: &Tree<'_>, header: &Header<'_>) -> Result<bool> {
    let Shape { height, low, right, .. } = header.shape;
    let is_right_local = right.is_some_and(|right| right.node.server() == header.node.server());
    if is_right_local && absorb_right_sibling(tree, height, Target::Key(low), false).await? {
        return Ok(true);
    }
    let may_cross = !is_right_local || header.slots().len() == 0;
    if !low.is_empty() && absorb_right_sibling(tree, height, Target::Before(low), may_cross).await? {
        return Ok(true);
    }
    Ok(!is_right_local
        && right.is_some()
        && absorb_right_sibling(tree, height, Target::Key(low), true).await?)
}

/// Has the node that covers `target` absorb its right sibling, which may be on another server only if `may_cross`.
async fn absorb_right_sibling(
    tree: &Tree<'_>,
    height: u8,
    target: Target<'_>,
    may_cross: bool,
) -> Result<bool> {
    let Some(survivor) = lock_covering(tree, height, target).await? else { return Ok(false) };
    let is_local = |right: &Right<'_>| right.node.server() == survivor.node().server();
    let Some(right) = survivor.header().shape.right.filter(|right| may_cross || is_local(right)) else {
        return Ok(false);
    };
    let has_merged = absorb(tree, &survivor, right.node).await?;
    // A merge across servers has removed the hint as one of its steps.
    if has_merged && is_local(&right) {
        remove_hint(tree, height + 1, right.fence, right.node).await?;
    }
    Ok(has_merged)
}

/// Has the root absorb its first child, if that is the only node of its level.
async fn collapse_root(tree: &Tree<'_>) -> Result<bool> {
    if load_root(tree).await?.height == 0 {
        return Ok(false);
    }
    let Some(root) = lock_and_read(tree, tree.root()).await? else { return Ok(false) };
    let Some(child) = root.buffer.validated().find(&[]).and_then(|entry| entry.stored.child()) else {
        return Ok(false);
    };
    let has_merged = absorb(tree, &root, child).await?;
    if has_merged {
        Mark::RootCollapse.hit();
    }
    Ok(has_merged)
}

/// Merges `other` into `survivor`, which points to it. False, with nothing changed, if they should not be merged.
async fn absorb(tree: &Tree<'_>, survivor: &LockedNode<'_>, other: NodeRef) -> Result<bool> {
    let request = &tree.request;
    // A merge clears the link stamps of both nodes, so the pointers that they guard must be durable first.
    await_durable_link(request, survivor.session(), survivor.header().shape.link_stamp).await?;
    let Some(other) = try_lock_second(tree, other).await? else { return Ok(false) };
    let (ours, theirs) = (survivor.buffer.validated(), other.buffer.validated());
    let Shape { height, low, right, offer, link_stamp, .. } = theirs.header.shape;
    let merged = MergedContents::new(&ours, &theirs, survivor.epochs.current);
    let is_collapse = height != ours.header.shape.height;
    let is_either_empty = ours.header.slots().len() == 0 || theirs.header.slots().len() == 0;
    let percent_max = if is_either_empty { 100 } else { MERGED_PERCENT_MAX };
    let is_cross_server = !Arc::ptr_eq(survivor.session(), other.session());
    if offer.is_some()
        || is_cross_server && !is_collapse && !is_underfull(tree.geometry(), &theirs.header)
        || is_collapse && right.is_some()
        || merged.as_rewrite().bytes() * 100 > tree.geometry().node_bytes * percent_max
    {
        return Ok(false);
    }
    if survivor.is_merge_blocked_by_snapshot(height) || other.is_merge_blocked_by_snapshot(height) {
        let mut postponed = tree.state.postponed_merges.0.lock();
        if postponed.len() < POSTPONED_MAX {
            postponed.extend([low, ours.header.shape.low].map(|low| (tree.reference, low.to_vec())));
        }
        return Ok(false);
    }
    await_durable_link(request, other.session(), link_stamp).await?;
    if is_cross_server {
        return cross_server_merge::merge(tree, survivor, &other, &merged.as_rewrite()).await.map(|()| true);
    }
    let merge = request.post_record(survivor.session(), |record| {
        log_free(tree, record, &other);
        log_rewrite(tree, record, survivor, &merged.as_rewrite());
    });
    merge.await?;
    cache_rewritten(tree, survivor.node(), &merged.as_rewrite());
    Mark::Merge.hit();
    Ok(true)
}

/// Locks a node while another is locked. It gives up soon, since this node's holder may be waiting for that one.
async fn try_lock_second<'a>(tree: &Tree<'a>, node: NodeRef) -> Result<Option<LockedNode<'a>>> {
    for _ in 0..SECOND_LOCK_ATTEMPTS {
        if let Ok(locked) = try_lock_and_read(tree, node, ReadScope::WholeNode, Role::Verify).await? {
            return Ok(Some(locked));
        }
        tree.request.pause(&"a neighbour's lock").await?;
    }
    Ok(None)
}
