//! A merge across two servers: freeze, absorb, bury, each durable before the next. Anyone can finish one.
//!
//! Freezing seals a node's entries against warm gets, and offers them to the keeper *as it is now*, by
//! its stamp. So the keeper's own log decides the outcome, with no lock held elsewhere: either its next
//! change is the absorption, or the offer has lapsed for good and the node may thaw.

use farleaf_common::{Bug, Mark, Result};
use farleaf_layout::{Node, NodeRef, Offer, Rewrite, Shape, Stamp, Target};

use super::hold::Held;
use super::merge::Union;
use crate::op::Op;
use crate::session::Session;

impl Op<'_> {
    pub(super) async fn absorb_across(
        &self,
        keeper: &Held<'_>,
        other: &Held<'_>,
        union: &Union<'_>,
    ) -> Result<()> {
        // A crash could otherwise take the keeper back to before this stamp, and later give it out again.
        let offer = Offer { to: keeper.image.node.address, stamp: keeper.header().stamp };
        self.await_durable(keeper.session(), offer.stamp).await?;
        let frozen = self.set_offer(other, Some(offer)).await?;
        self.await_durable(other.session(), frozen).await?;
        let absorbed = self.rewrite(keeper, &union.contents()).await?;
        Mark::CrossMerge.hit();
        self.retire(keeper.session(), absorbed, &other.image.whole()).await
    }

    async fn set_offer(&self, held: &Held<'_>, offer: Option<Offer>) -> Result<Stamp> {
        self.rewrite(
            held,
            &Rewrite { shape: Shape { offer, ..held.header().shape }, entries: &held.image.whole().sorted() },
        )
        .await
    }

    /// Ends an absorbed node once that is durable. Its hint goes first, so that searches reach the keeper
    /// even if the node's own server can no longer write.
    async fn retire(&self, session: &Session, absorbed: Stamp, frozen: &Node<'_>) -> Result<()> {
        let (node, Shape { height, low, .. }) = (frozen.header.node, frozen.header.shape);
        if !Bug::FreeBeforeUnlink.is_on() {
            self.await_durable(session, absorbed).await?;
        }
        let unhinted = if low.is_empty() { Ok(()) } else { self.remove_hint(height + 1, low, node).await };
        self.bury(node).await.and(unhinted)
    }

    /// Takes a frozen node on to its burial, or back to work.
    pub async fn finish_merge(&self, node: NodeRef) -> Result<()> {
        let Some(image) = self.read_whole(node).await? else { return Ok(()) };
        let frozen = image.whole();
        let Shape { height, low, offer: Some(offer), .. } = frozen.header.shape else { return Ok(()) };
        self.await_durable(&image.session, frozen.header.stamp).await?;
        let Some(keeper) = self.hold_pointing_to(height, low).await? else { return Ok(()) };
        let (session, mut stamp) = (keeper.session().clone(), keeper.header().stamp);

        let mut is_linked = points_to(&keeper.image.whole(), &frozen);
        if is_linked && offer == (Offer { to: keeper.image.node.address, stamp }) {
            let ours = keeper.image.whole();
            is_linked = keeper.must_keep_its_past(height);
            stamp = match is_linked {
                // Any change lets the offer lapse.
                true => self.set_offer(&keeper, None).await?,
                false => {
                    self.rewrite(&keeper, &Union::new(&ours, &frozen, keeper.epochs.current).contents())
                        .await?
                }
            };
        }
        drop(keeper);
        if !is_linked {
            return self.retire(&session, stamp, &frozen).await;
        }
        self.await_durable(&session, stamp).await?;
        if let Some(held) = self.hold(node).await?.filter(|held| held.header().shape.offer == Some(offer)) {
            Mark::Thaw.hit();
            self.set_offer(&held, None).await?;
        }
        Ok(())
    }

    /// Locks the node that would point to a node of this height and low fence: its left neighbour, or the
    /// parent of a first node, or the root if the tree is too short for either. `None` if the tree is gone.
    pub(super) async fn hold_pointing_to(&self, height: u8, low: &[u8]) -> Result<Option<Held<'_>>> {
        let (height, target) =
            if low.is_empty() { (height + 1, Target::Key(low)) } else { (height, Target::Before(low)) };
        loop {
            if let Some(held) = self.hold_covering(height, target).await? {
                return Ok(Some(held));
            }
            match self.hold(self.tree.root).await? {
                Some(root) if root.header().shape.height >= height => {
                    self.expect_time(&"the tree to stop changing")?
                }
                root => return Ok(root),
            }
        }
    }

    /// Frees a node that was left behind by a split or merge. False if it is in the tree, or gone.
    ///
    /// Its creator held the lock of the node that covers its keys until it had linked it. So once that lock
    /// has been had and the link is not there, it never will be.
    pub async fn bury_if_stray(&self, node: NodeRef) -> Result<bool> {
        let Some(image) = self.read_whole(node).await? else { return Ok(false) };
        let Shape { height, depth, low, offer, .. } = image.whole().header.shape;
        if depth == 0 || offer.is_some() {
            self.finish_merge(node).await?;
            return Ok(depth > 0 && self.read_whole(node).await?.is_none());
        }
        let Some(keeper) = self.hold_pointing_to(height, low).await? else { return Ok(false) };
        if points_to(&keeper.image.whole(), &image.whole()) {
            return Ok(false);
        }
        let (session, stamp) = (keeper.session().clone(), keeper.header().stamp);
        drop(keeper);
        self.await_durable(&session, stamp).await?;
        self.bury(node).await
    }
}

/// Whether `keeper` has the pointer that keeps `other` in the tree.
fn points_to(keeper: &Node<'_>, other: &Node<'_>) -> bool {
    let pointer = match other.header.shape.low {
        [] => keeper.find(&[]).and_then(|entry| entry.stored.child()),
        _ => keeper.header.shape.right.map(|right| right.node),
    };
    pointer == Some(other.header.node)
}
