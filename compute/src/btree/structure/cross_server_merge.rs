//! Merging two nodes that are on different servers, and so cannot be changed by one log record.
//!
//! There are three steps, and each is durable before the next begins:
//!
//! 1. *Freeze* the node that is to go. Its entries get other checksums, so that no fast-path read accepts them, and
//!    its header gets an *offer*, which names the survivor and the survivor's present stamp.
//! 2. Rewrite the survivor with the entries of both.
//! 3. Free the frozen node.
//!
//! The offer is valid only while the survivor still has that stamp. So the survivor's log alone decides the outcome:
//! either its next change is step 2, or the offer has lapsed for good and the frozen node may be *thawed*. Any client
//! that meets a frozen node can therefore finish the merge, if the one that began it has died.

use farleaf_common::{Bug, Mark, Result};
use farleaf_layout::{Node, NodeRef, Offer, Rewrite, Shape, Stamp, Target};

use super::hints::remove_hint;
use super::merge::MergedContents;
use super::node_alloc::{free_node, rewrite};
use crate::btree::locked_node::{LockedNode, lock_and_read, lock_covering};
use crate::btree::{Tree, node};
use crate::remote::Session;

/// Runs all three steps. `merged` is what the survivor is to hold.
pub async fn merge(
    tree: &Tree<'_>,
    survivor: &LockedNode<'_>,
    other: &LockedNode<'_>,
    merged: &Rewrite<'_>,
) -> Result<()> {
    let offer = Offer { to: survivor.node().address, stamp: survivor.header().stamp };
    // Otherwise a crash could take the survivor back to before this stamp, and a later write be given it again.
    tree.request.await_durable(survivor.session(), offer.stamp).await?;
    let frozen = set_offer(tree, other, Some(offer)).await?;
    tree.request.await_durable(other.session(), frozen).await?;
    let absorbed = rewrite(tree, survivor, merged).await?;
    Mark::CrossMerge.hit();
    free_absorbed(tree, survivor.session(), absorbed, &other.buffer.validated()).await
}

/// Rewrites a node as frozen, or with `None` as not frozen. Either way it gets a new stamp.
async fn set_offer(tree: &Tree<'_>, node: &LockedNode<'_>, offer: Option<Offer>) -> Result<Stamp> {
    let shape = Shape { offer, ..node.header().shape };
    rewrite(tree, node, &Rewrite { shape, entries: &node.buffer.validated().sorted() }).await
}

/// Step 3, once the record `absorbed` is durable on the survivor's server.
async fn free_absorbed(
    tree: &Tree<'_>,
    survivor: &Session,
    absorbed: Stamp,
    frozen: &Node<'_>,
) -> Result<()> {
    let (node, Shape { height, low, .. }) = (frozen.header.node, frozen.header.shape);
    if !Bug::FreeBeforeUnlink.is_on() {
        tree.request.await_durable(survivor, absorbed).await?;
    }
    // The hint goes first, so that searches reach the survivor even if this node's server can no longer write.
    let hint_removed = if low.is_empty() { Ok(()) } else { remove_hint(tree, height + 1, low, node).await };
    free_node(tree, node).await.and(hint_removed)
}

/// Completes or undoes the merge of a frozen node. It does nothing if the node is not frozen.
pub async fn finish_merge(tree: &Tree<'_>, node: NodeRef) -> Result<()> {
    let Some(buffer) = node::read(tree, node).await? else { return Ok(()) };
    let frozen = buffer.validated();
    let Shape { height, low, offer: Some(offer), .. } = frozen.header.shape else { return Ok(()) };
    tree.request.await_durable(&buffer.session, frozen.header.stamp).await?;
    let Some(survivor) = lock_predecessor(tree, height, low).await? else { return Ok(()) };
    let (session, mut stamp) = (survivor.session().clone(), survivor.header().stamp);

    let mut is_linked = points_to(&survivor.buffer.validated(), &frozen);
    if is_linked && offer == (Offer { to: survivor.node().address, stamp }) {
        if survivor.is_merge_blocked_by_snapshot(height) {
            // Any change to the survivor makes the offer lapse, so it is rewritten as it is.
            stamp = set_offer(tree, &survivor, None).await?;
        } else {
            let merged = MergedContents::new(&survivor.buffer.validated(), &frozen, survivor.epochs.current);
            stamp = rewrite(tree, &survivor, &merged.as_rewrite()).await?;
            is_linked = false;
        }
    }
    drop(survivor);
    if !is_linked {
        return free_absorbed(tree, &session, stamp, &frozen).await;
    }
    // The offer has lapsed. Once no crash can bring it back, the node goes back into service.
    tree.request.await_durable(&session, stamp).await?;
    let has_same_offer = |locked: &LockedNode<'_>| locked.header().shape.offer == Some(offer);
    if let Some(locked) = lock_and_read(tree, node).await?.filter(has_same_offer) {
        Mark::Thaw.hit();
        set_offer(tree, &locked, None).await?;
    }
    Ok(())
}

/// Locks the node whose pointer would keep a node of this height and low fence in the tree: its left sibling, or its
/// parent if it is the first of its level, or the root if the tree is too short for either. `None` if the tree has
/// been dropped.
pub async fn lock_predecessor<'a>(tree: &Tree<'a>, height: u8, low: &[u8]) -> Result<Option<LockedNode<'a>>> {
    let (height, target) =
        if low.is_empty() { (height + 1, Target::Key(low)) } else { (height, Target::Before(low)) };
    loop {
        if let Some(locked) = lock_covering(tree, height, target).await? {
            return Ok(Some(locked));
        }
        match lock_and_read(tree, tree.root()).await? {
            // The tree has grown since the search.
            Some(root) if root.header().shape.height >= height => {
                tree.request.check_deadline(&"the tree to stop changing")?
            }
            root => return Ok(root),
        }
    }
}

/// Whether `predecessor` has the pointer that keeps `node` in the tree.
pub fn points_to(predecessor: &Node<'_>, node: &Node<'_>) -> bool {
    let pointer = match node.header.shape.low {
        [] => predecessor.find(&[]).and_then(|entry| entry.stored.child()),
        _ => predecessor.header.shape.right.map(|right| right.node),
    };
    pointer == Some(node.header.node)
}
