//! Making room in a full node: by compacting it, by splitting it, or, for a root, by growing the tree a level.
//!
//! None of these changes what any key holds, so the write that needed the room simply starts again afterwards.

use async_recursion::async_recursion as boxed;
use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_layout::{Form, Rewrite, Right, SLOT_BYTES, Shape, Stamp, Stored, common_prefix, entry_bytes};

use super::hints::add_hint;
use super::node_alloc::{ReservedNode, link_new_node, rewrite};
use crate::btree::Tree;
use crate::btree::locked_node::LockedNode;
use crate::btree::node::corrupt_under_lock;
use crate::btree::search::{await_durable_link, load_root};

/// A node's entries, sorted by key.
type Entries<'a> = [(&'a [u8], Stored<'a>)];

/// A node that would be fuller than this after compaction is split, or it would soon need compacting again.
const COMPACT_UP_TO_PERCENT: usize = 90;
/// How much stays in the old node when keys arrive in ascending order, since no more will be inserted there.
const SEQUENTIAL_SPLIT_PERCENT: usize = 92;

/// Takes one step towards there being room for `key` to have an entry of `bytes`, and releases the node.
#[boxed]
pub async fn make_room<'a>(
    tree: &Tree<'a>,
    mut node: LockedNode<'a>,
    key: &[u8],
    bytes: usize,
) -> Result<()> {
    node.read_fully(tree).await?;
    let (mut shape, mut entries) = (node.header().shape, node.buffer.validated().sorted());
    // A split overwrites the link stamp, so the pointer that the present one guards must be durable first.
    await_durable_link(&tree.request, node.session(), shape.link_stamp).await?;
    shape.link_stamp = Stamp::ORIGIN;

    let old_index = entries.iter().position(|&(other, _)| other == key);
    let others = entries.iter().filter(|&&(other, _)| other != key);
    let (count, body_bytes) =
        others.fold((1, bytes), |(count, sum), entry| (count + 1, sum + bytes_with_slot(entry) - SLOT_BYTES));
    let percent_full = ((shape.header_bytes(count) + body_bytes) * 100).div_ceil(tree.geometry().node_bytes);
    if percent_full > COMPACT_UP_TO_PERCENT && count > 1 {
        let outcome = match shape.depth {
            0 => push_root_down(tree, &node, shape, &entries).await,
            _ => split(tree, &node, shape, &entries, key, bytes).await,
        };
        match outcome {
            // There is no memory for a new node, but the entry fits if this one is compacted.
            Err(error) if error.kind() == ErrorKind::Full && percent_full <= 100 => {}
            outcome => return outcome,
        }
    }
    Mark::Compaction.hit();
    // The key's old entry goes last, which puts it next to the free space. Its replacement can then use both.
    if let Some(index) = old_index {
        entries[index..].rotate_left(1);
    }
    rewrite(tree, &node, &Rewrite { shape, entries: &entries }).await.map(drop)
}

/// Grows the tree by a level. A root's address never changes, so all its entries move to a new only child, which
/// the next attempt at the write splits like any other node.
async fn push_root_down(
    tree: &Tree<'_>,
    root: &LockedNode<'_>,
    shape: Shape<'_>,
    entries: &Entries<'_>,
) -> Result<()> {
    let child_contents = Rewrite { shape: Shape { depth: 1, ..shape }, entries };
    let child = ReservedNode::reserve(&tree.request, root.session(), &child_contents.shape).await?;
    let pointer = child.node.to_bytes();
    let only_child = [(&[][..], Stored { form: Form::CHILD, bytes: &pointer })];
    let root_contents =
        Rewrite { shape: Shape { height: shape.height + 1, ..Shape::EMPTY_ROOT }, entries: &only_child };
    link_new_node(tree, root, root_contents, &child, &child_contents)
        .await
        .inspect_err(|error| tree.request.ask_for_sweep(error))?;
    Mark::RootSplit.hit();
    Ok(())
}

/// Moves the upper entries of `node` to a new right sibling, and then tells the parent.
async fn split(
    tree: &Tree<'_>,
    node: &LockedNode<'_>,
    shape: Shape<'_>,
    entries: &Entries<'_>,
    key: &[u8],
    bytes: usize,
) -> Result<()> {
    let request = &tree.request;
    let fence = choose_fence(tree.geometry().node_bytes, &shape, entries, key, bytes)
        .ok_or_else(|| corrupt_under_lock(node.node()))?;
    let (lower, upper) = entries.split_at(entries.partition_point(|&(other, _)| other < fence));
    let depth = load_root(tree).await?.height.saturating_sub(shape.height).max(1);
    let sibling_contents = Rewrite { shape: Shape { depth, low: fence, ..shape }, entries: upper };
    let sibling = ReservedNode::reserve(request, node.session(), &sibling_contents.shape).await?;
    let right = Some(Right { node: sibling.node, fence });
    let remaining = Rewrite { shape: Shape { right, ..shape }, entries: lower };
    let is_cross_server = link_new_node(tree, node, remaining, &sibling, &sibling_contents)
        .await
        .inspect_err(|error| request.ask_for_sweep(error))?;
    if is_cross_server { Mark::CrossSplit } else { Mark::Split }.hit();
    // The split is complete, so the parent gets one short attempt. Without its hint the sibling is only slower to
    // find, and the first search that finds it adds the hint.
    let brief = tree.fork_for(request.settings().heartbeat_interval().min(request.wait_limit() / 4));
    let _ = add_hint(&brief.tree(), shape.height + 1, fence, sibling.node).await;
    Ok(())
}

fn bytes_with_slot((key, stored): &(&[u8], Stored<'_>)) -> usize {
    entry_bytes(key.len(), stored.bytes.len()) + SLOT_BYTES
}

/// The low fence of the new sibling: the best key at which to divide `entries`, given that `key` is about to join
/// them with an entry of `bytes`.
fn choose_fence<'k>(
    node_bytes: usize,
    shape: &Shape<'k>,
    entries: &Entries<'k>,
    key: &'k [u8],
    bytes: usize,
) -> Option<&'k [u8]> {
    let others = entries.iter().filter(|&&(other, _)| other != key);
    let mut sizes: Vec<_> = others.map(|entry| (entry.0, bytes_with_slot(entry))).collect();
    let position = sizes.partition_point(|&(other, _)| other < key);
    sizes.insert(position, (key, bytes + SLOT_BYTES));

    // Concurrent writers of sequential keys arrive a little out of order. So in the first and last node of a
    // level, an insert near the outer end counts as sequential too.
    let (last, near) = (sizes.len() - 1, sizes.len() / 4);
    let lower_percent = match position {
        _ if position == last || shape.right.is_none() && position + near >= last => SEQUENTIAL_SPLIT_PERCENT,
        _ if position == 0 || shape.low.is_empty() && position <= near => 100 - SEQUENTIAL_SPLIT_PERCENT,
        _ => 50,
    };
    let goal_bytes = sizes.iter().map(|&(_, bytes)| bytes).sum::<usize>() * lower_percent / 100;
    let mut lower_bytes = 0;
    let mut candidates: Vec<_> = sizes
        .windows(2)
        .map(|pair| {
            lower_bytes += pair[0].1;
            // Leaves get the shortest key that separates them. An inner node's fence must be a child's whole key,
            // so that the sibling has a child for its lowest keys.
            let fence_bytes =
                if shape.height == 0 { common_prefix(pair[0].0, pair[1].0) + 1 } else { pair[1].0.len() };
            (lower_bytes.abs_diff(goal_bytes), &pair[1].0[..fence_bytes])
        })
        .collect();
    // Fences take room in both nodes, so the one nearest to the goal may not fit.
    candidates.sort_unstable();
    candidates.into_iter().map(|(_, fence)| fence).find(|&fence| {
        let (lower, upper) = entries.split_at(entries.partition_point(|&(other, _)| other < fence));
        let high_bytes = shape.right.map_or(0, |right| right.fence.len());
        let fits = |fence_bytes: usize, entries: &Entries<'_>| {
            Rewrite { shape: Shape::EMPTY_ROOT, entries }.bytes() + fence_bytes.next_multiple_of(8)
                <= node_bytes
        };
        fits(shape.low.len() + fence.len(), lower) && fits(fence.len() + high_bytes, upper)
    })
}
