//! Making room in a node: compacting it, splitting it, or pushing a root's contents down.
//!
//! None of these changes what any key holds, so the write that needed the room simply starts again.

use async_recursion::async_recursion as boxed;
use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_layout::{Form, Rewrite, Right, SLOT_BYTES, Shape, Stamp, Stored, common_prefix, entry_bytes};

use super::hold::{Held, damaged};
use crate::op::Op;

type Entries<'a> = [(&'a [u8], Stored<'a>)];

/// A node that would be fuller than this after compaction splits, or it would soon be compacted again.
const COMPACT_UP_TO_PERCENT: usize = 90;
/// What stays behind when keys arrive in order, since nothing more will come there.
const IN_ORDER_PERCENT: usize = 92;

impl<'a> Op<'a> {
    /// Makes progress towards room for `key` to have an entry of `bytes`.
    #[boxed]
    pub(super) async fn make_room(&self, mut held: Held<'a>, key: &[u8], bytes: usize) -> Result<()> {
        self.read_rest(&mut held).await?;
        let (mut shape, mut entries) = (held.header().shape, held.image.whole().sorted());
        // Each half gets a link stamp of its own, so the old one must be settled.
        self.await_link(held.session(), shape.link_stamp).await?;
        shape.link_stamp = Stamp::ORIGIN;

        let old = entries.iter().position(|&(other, _)| other == key);
        let others = entries.iter().filter(|&&(other, _)| other != key);
        let (count, body) = others
            .fold((1, bytes), |(count, body), entry| (count + 1, body + size_of_entry(entry) - SLOT_BYTES));
        let percent = ((shape.header_bytes(count) + body) * 100).div_ceil(self.geometry().node_bytes);
        if percent > COMPACT_UP_TO_PERCENT && count > 1 {
            let split = match shape.depth {
                0 => self.push_down(&held, shape, &entries).await,
                _ => self.split(&held, shape, &entries, key, bytes).await,
            };
            match split {
                Err(error) if error.kind() == ErrorKind::Full && percent <= 100 => {}
                split => return split,
            }
        }
        Mark::Compaction.hit();
        // Last in the list is lowest in the node, where its place joins the free room.
        if let Some(index) = old {
            entries[index..].rotate_left(1);
        }
        self.rewrite(&held, &Rewrite { shape, entries: &entries }).await.map(drop)
    }

    /// A root never moves. All that it has goes to an only child, which splits like any other node.
    async fn push_down(&self, root: &Held<'_>, shape: Shape<'_>, entries: &Entries<'_>) -> Result<()> {
        let child = Rewrite { shape: Shape { depth: 1, ..shape }, entries };
        let cradle = self.cradle_for(root.session(), &child.shape).await?;
        let pointer = cradle.node.to_bytes();
        let only = [(&[][..], Stored { form: Form::CHILD, bytes: &pointer })];
        let rest = Rewrite { shape: Shape { height: shape.height + 1, ..Shape::EMPTY_ROOT }, entries: &only };
        self.deliver(root, &cradle, &child, rest).await.inspect_err(|error| self.leave_to_sweep(error))?;
        Mark::RootSplit.hit();
        Ok(())
    }

    async fn split(
        &self,
        held: &Held<'_>,
        shape: Shape<'_>,
        entries: &Entries<'_>,
        key: &[u8],
        bytes: usize,
    ) -> Result<()> {
        let node_bytes = self.geometry().node_bytes;
        let fence =
            choose_fence(node_bytes, &shape, entries, key, bytes).ok_or_else(|| damaged(held.image.node))?;
        let (lower, upper) = entries.split_at(entries.partition_point(|&(other, _)| other < fence));
        let depth = self.root().await?.height.saturating_sub(shape.height).max(1);
        let sibling = Rewrite { shape: Shape { depth, low: fence, ..shape }, entries: upper };
        let cradle = self.cradle_for(held.session(), &sibling.shape).await?;
        let rest = Rewrite {
            shape: Shape { right: Some(Right { node: cradle.node, fence }), ..shape },
            entries: lower,
        };
        let crossed = self
            .deliver(held, &cradle, &sibling, rest)
            .await
            .inspect_err(|error| self.leave_to_sweep(error))?;
        if crossed { Mark::CrossSplit } else { Mark::Split }.hit();
        // Without its hint the sibling is only slower to find, and whoever finds it adds the hint.
        let briefly = self.fork_for(self.cluster.settings.heartbeat_interval().min(self.limit() / 4));
        let _ = briefly.op().add_hint(shape.height + 1, fence, cradle.node).await;
        Ok(())
    }
}

fn size_of_entry((key, stored): &(&[u8], Stored<'_>)) -> usize {
    entry_bytes(key.len(), stored.bytes.len()) + SLOT_BYTES
}

/// The low fence of the new sibling: the best place to cut `entries`, given that `key` is about to join them.
fn choose_fence<'k>(
    node_bytes: usize,
    shape: &Shape<'k>,
    entries: &Entries<'k>,
    key: &'k [u8],
    bytes: usize,
) -> Option<&'k [u8]> {
    let mut sizes: Vec<_> = entries
        .iter()
        .filter(|&&(other, _)| other != key)
        .map(|entry| (entry.0, size_of_entry(entry)))
        .collect();
    let position = sizes.partition_point(|&(other, _)| other < key);
    sizes.insert(position, (key, bytes + SLOT_BYTES));

    // Writers in flight arrive a little out of order, so at the tree's edges "near the end" counts as in order.
    let (last, near) = (sizes.len() - 1, sizes.len() / 4);
    let percent = match position {
        _ if position == last || shape.right.is_none() && position + near >= last => IN_ORDER_PERCENT,
        _ if position == 0 || shape.low.is_empty() && position <= near => 100 - IN_ORDER_PERCENT,
        _ => 50,
    };
    let goal = sizes.iter().map(|&(_, bytes)| bytes).sum::<usize>() * percent / 100;
    let mut below = 0;
    let mut cuts: Vec<_> = sizes
        .windows(2)
        .map(|pair| {
            below += pair[0].1;
            // In an inner node the fence is a child's own, so that the sibling starts with a hint.
            let fence_bytes =
                if shape.height == 0 { common_prefix(pair[0].0, pair[1].0) + 1 } else { pair[1].0.len() };
            (below.abs_diff(goal), &pair[1].0[..fence_bytes])
        })
        .collect();
    cuts.sort_unstable();
    cuts.into_iter().map(|(_, fence)| fence).find(|&fence| {
        let (lower, upper) = entries.split_at(entries.partition_point(|&(other, _)| other < fence));
        let high_bytes = shape.right.map_or(0, |right| right.fence.len());
        let fits = |fence_bytes: usize, entries: &Entries<'_>| {
            Rewrite { shape: Shape::EMPTY_ROOT, entries }.bytes() + fence_bytes.next_multiple_of(8)
                <= node_bytes
        };
        fits(shape.low.len() + fence.len(), lower) && fits(fence.len() + high_bytes, upper)
    })
}
