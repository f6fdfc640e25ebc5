//! Merging thin nodes, and making the tree shorter.
//!
//! Both are one move: a *keeper* absorbs the node that it points to. A node absorbs its right neighbour,
//! and a root its only child. On one server that is one record; across two, see [`super::frozen`].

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

use super::hold::{Held, Need};
use crate::op::Op;

/// A merged node leaves room, so that the next insert does not split it again.
const MERGED_PERCENT_MAX: usize = 75;
const POSTPONED_MAX: usize = 1 << 16;

/// Leaves that thinned while a snapshot was open, by their low fences. Two leaves have two pasts, and a
/// merged one could keep only one.
#[derive(Default)]
pub struct PostponedMerges(Mutex<BTreeSet<(TreeRef, Vec<u8>)>>);

impl PostponedMerges {
    pub fn take(&self) -> BTreeSet<(TreeRef, Vec<u8>)> {
        std::mem::take(&mut self.0.lock())
    }
}

/// 0 for an empty node, 1 below an eighth, 2 below a quarter, and 3 above.
fn grade(geometry: &Geometry, shape: &Shape<'_>, entries_bytes: usize) -> usize {
    let room = geometry.node_bytes - shape.header_bytes(0);
    [0, room / 8, room / 4].partition_point(|&step| step < entries_bytes)
}

/// Whether a write has taken a node down a grade. Trying at every delete would double their cost.
pub(super) fn has_thinned(geometry: &Geometry, before: &Header<'_>, after: &[Slot]) -> bool {
    let after = grade(geometry, &before.shape, after.iter().map(|slot| slot.bytes() + SLOT_BYTES).sum());
    after < 3 && before.shape.depth > 0 && after < grade(geometry, &before.shape, before.entries_bytes())
}

/// What a keeper holds once it has absorbed `other`.
pub(super) struct Union<'a> {
    shape: Shape<'a>,
    entries: Vec<(&'a [u8], Stored<'a>)>,
}

impl<'a> Union<'a> {
    pub fn new(keeper: &Node<'a>, other: &Node<'a>, epoch: u64) -> Self {
        let (ours, theirs) = (keeper.header.shape, other.header.shape);
        let mut entries = if ours.height == theirs.height { keeper.sorted() } else { Vec::new() };
        entries.extend(other.sorted());
        let epoch = epoch.max(ours.epoch).max(theirs.epoch);
        let shape = Shape {
            height: theirs.height,
            right: theirs.right,
            link_stamp: Stamp::ORIGIN,
            epoch,
            previous: None,
            ..ours
        };
        Self { shape, entries }
    }

    pub fn contents(&self) -> Rewrite<'_> {
        Rewrite { shape: self.shape, entries: &self.entries }
    }
}

impl Held<'_> {
    pub(super) fn must_keep_its_past(&self, height: u8) -> bool {
        height == 0 && self.epochs.newest_open != 0
    }
}

impl Op<'_> {
    pub fn is_thin(&self, header: &Header<'_>) -> bool {
        grade(self.geometry(), &header.shape, header.entries_bytes()) < 3
    }

    /// Merges the node at `height` that covers `key` with its neighbours, for as long as it is thin and
    /// they fit. Returns how many nodes that freed.
    #[boxed]
    pub async fn shrink(&self, height: u8, key: &[u8]) -> Result<u64> {
        let mut freed = 0;
        while let Some(image) = self.read_covering(height, Target::Key(key)).await? {
            let header = image.whole().header;
            let Shape { low, right, .. } = header.shape;
            let is_alone = low.is_empty() && right.is_none();
            let merged = if is_alone { self.shorten().await? } else { self.merge_if_thin(&header).await? };
            if !merged {
                break;
            }
            freed += 1;
            self.expect_time(&"merges")?;
        }
        Ok(freed)
    }

    /// A merge across servers waits for disks, so a node first tries the neighbours on its own. Otherwise
    /// the head of a queue would stay on one server, and every leaf would be brought over to it.
    async fn merge_if_thin(&self, header: &Header<'_>) -> Result<bool> {
        let Shape { height, low, right, .. } = header.shape;
        let is_right_near = right.is_some_and(|right| right.node.server() == header.node.server());
        let may_cross = !is_right_near || header.slots().len() == 0;
        Ok(self.is_thin(header)
            && (is_right_near && self.absorb_right(height, Target::Key(low), false).await?
                || !low.is_empty() && self.absorb_right(height, Target::Before(low), may_cross).await?
                || !is_right_near
                    && right.is_some()
                    && self.absorb_right(height, Target::Key(low), true).await?))
    }

    async fn absorb_right(&self, height: u8, target: Target<'_>, may_cross: bool) -> Result<bool> {
        let Some(keeper) = self.hold_covering(height, target).await? else { return Ok(false) };
        let is_allowed = |right: &Right<'_>| may_cross || right.node.server() == keeper.image.node.server();
        let Some(right) = keeper.header().shape.right.filter(is_allowed) else { return Ok(false) };
        let absorbed = self.absorb(&keeper, right.node).await?;
        if absorbed && right.node.server() == keeper.image.node.server() {
            self.remove_hint(height + 1, right.fence, right.node).await?;
        }
        Ok(absorbed)
    }

    /// Has the root absorb its first child, if that is the only node of its height.
    async fn shorten(&self) -> Result<bool> {
        if self.root().await?.height == 0 {
            return Ok(false);
        }
        let Some(root) = self.hold(self.tree.root).await? else { return Ok(false) };
        let Some(child) = root.image.whole().find(&[]).and_then(|entry| entry.stored.child()) else {
            return Ok(false);
        };
        let absorbed = self.absorb(&root, child).await?;
        if absorbed {
            Mark::RootCollapse.hit();
        }
        Ok(absorbed)
    }

    async fn absorb(&self, keeper: &Held<'_>, other: NodeRef) -> Result<bool> {
        self.await_link(keeper.session(), keeper.header().shape.link_stamp).await?;
        let Some(other) = self.try_hold_second(other).await? else { return Ok(false) };
        let (ours, theirs) = (keeper.image.whole(), other.image.whole());
        let Shape { height, low, right, offer, link_stamp, .. } = theirs.header.shape;
        let union = Union::new(&ours, &theirs, keeper.epochs.current);
        let is_collapse = height != ours.header.shape.height;
        let is_either_empty = ours.header.slots().len() == 0 || theirs.header.slots().len() == 0;
        let percent_max = if is_either_empty { 100 } else { MERGED_PERCENT_MAX };
        let crosses = !Arc::ptr_eq(keeper.session(), other.session());
        if offer.is_some()
            || crosses && !is_collapse && !self.is_thin(&theirs.header)
            || is_collapse && right.is_some()
            || union.contents().bytes() * 100 > self.geometry().node_bytes * percent_max
        {
            return Ok(false);
        }
        if keeper.must_keep_its_past(height) || other.must_keep_its_past(height) {
            let mut postponed = self.cluster.postponed_merges.0.lock();
            if postponed.len() < POSTPONED_MAX {
                postponed.extend([low, ours.header.shape.low].map(|low| (self.tree, low.to_vec())));
            }
            return Ok(false);
        }
        self.await_link(other.session(), link_stamp).await?;
        if crosses {
            return self.absorb_across(keeper, &other, &union).await.map(|()| true);
        }
        let merge = self.commit_nodes(keeper.session(), |record| {
            self.write_burial(record, &other);
            self.write_over(record, keeper, &union.contents());
        });
        merge.await?;
        self.note_rewrite(keeper.image.node, &union.contents());
        Mark::Merge.hit();
        Ok(true)
    }

    /// Locks a node while another is held. It gives up soon, since the holder of this one may be waiting.
    async fn try_hold_second(&self, node: NodeRef) -> Result<Option<Held<'_>>> {
        for _ in 0..8 {
            if let Ok(held) = self.try_hold(node, Need::Whole, Role::Verify).await? {
                return Ok(Some(held));
            }
            self.pause(&"a neighbour's lock").await?;
        }
        Ok(None)
    }
}
