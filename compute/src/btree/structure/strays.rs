//! Freeing *strays*: allocations that nothing points to, left by a client or server that died between two steps.
//!
//! An allocation that the sweep did not reach may just be one whose pointer is about to be written. But its creator
//! holds the lock of the node that is to point to it from the claim until the pointer is there (rule 1). So if the
//! pointer is missing while that same lock is held here, it never will be written.

use farleaf_common::Result;
use farleaf_layout::{Address, Allocation, NodeRef, Piece, PieceHead, Shape, Target};

use super::cross_server_merge::{finish_merge, lock_predecessor, points_to};
use super::node_alloc::free_node;
use crate::btree::locked_node::{LockedNode, lock_covering};
use crate::btree::{Tree, node};
use crate::extent;
use crate::remote::bulk;

/// Frees a node that a split or merge left behind. False if it is in the tree, or had been freed already.
pub async fn free_node_if_stray(tree: &Tree<'_>, suspect: NodeRef) -> Result<bool> {
    let Some(buffer) = node::read(tree, suspect).await? else { return Ok(false) };
    let Shape { height, depth, low, offer, .. } = buffer.validated().header.shape;
    // Nothing points to a root, and a frozen node's fate is decided by its merge.
    if depth == 0 || offer.is_some() {
        finish_merge(tree, suspect).await?;
        return Ok(depth > 0 && node::read(tree, suspect).await?.is_none());
    }
    let Some(predecessor) = lock_predecessor(tree, height, low).await? else { return Ok(false) };
    if points_to(&predecessor.buffer.validated(), &buffer.validated()) {
        return Ok(false);
    }
    unlock_and_await_durable(tree, predecessor).await?;
    free_node(tree, suspect).await
}

/// Frees a piece of a large value that a write left behind. False if its key points to it, or it had been freed.
pub async fn free_piece_if_stray(tree: &Tree<'_>, address: Address, allocation: &Allocation) -> Result<bool> {
    // A piece starts with its key, which leads to the only leaf that can point to it.
    let (session, mut head) = (tree.request.session(address.server()).await?, Vec::new());
    let head_bytes = PieceHead::bytes(tree.geometry().key_bytes_max).min(allocation.bytes as usize);
    bulk::read(&tree.request, &session, allocation.offset, head_bytes, &mut head).await?;
    let Some(head) = PieceHead::parse(&head).filter(|head| head.generation == allocation.generation) else {
        return Ok(false);
    };
    let Some(leaf) = lock_covering(tree, 0, Target::Key(head.key)).await? else { return Ok(false) };
    let is_suspect = |piece: Piece| (piece.address, piece.generation) == (address, allocation.generation);
    if leaf.buffer.validated().find(head.key).is_some_and(|entry| entry.stored.pieces().any(is_suspect)) {
        return Ok(false);
    }
    unlock_and_await_durable(tree, leaf).await?;
    extent::free_piece(&tree.request, address, allocation.generation).await.map(|()| true)
}

/// Waits until no crash can take `node` back to a state in which it had the pointer (rule 3).
async fn unlock_and_await_durable(tree: &Tree<'_>, node: LockedNode<'_>) -> Result<()> {
    let (session, stamp) = (node.session().clone(), node.header().stamp);
    drop(node);
    tree.request.await_durable(&session, stamp).await
}
