//! Keeping parents informed of their children, and the repairs that searches leave to the background.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Error, Result};
use farleaf_layout::{Form, NodeRef, Stored};

use super::change::{Change, Condition, Effect};
use crate::op::{Call, Op, persist};

/// More repairs than this can wait until somebody meets them again.
const CHORES_MAX: usize = 16;

/// A repair that concerns one node.
pub enum Chore {
    /// The node's parent, at `height`, does not know of it.
    AddHint { height: u8, fence: Vec<u8> },
    /// The node is gone, and its parent still points to it.
    RemoveHint { height: u8, fence: Vec<u8> },
    /// The node is frozen.
    FinishMerge,
}

impl Op<'_> {
    /// Points the level at `height` to `child`, whose low fence is `fence` and whose link is durable.
    pub async fn add_hint(&self, height: u8, fence: &[u8], child: NodeRef) -> Result<()> {
        let pointer = child.to_bytes();
        let effect = Effect::Store(Some(Stored { form: Form::CHILD, bytes: &pointer }));
        self.write_alone(height, Change { key: fence, condition: Condition::Settled, effect }, None)
            .await
            .map(drop)
            .map_err(Error::harmless)
    }

    pub async fn remove_hint(&self, height: u8, fence: &[u8], child: NodeRef) -> Result<()> {
        let pointer = child.to_bytes();
        self.write_alone(
            height,
            Change::swap(fence, Some(Stored { form: Form::CHILD, bytes: &pointer }), None),
            None,
        )
        .await
        .map(drop)
        .map_err(Error::harmless)
    }

    /// Starts a repair, unless one for this node is under way. Readers thus take no locks themselves.
    pub(super) fn start_chore(&self, node: NodeRef, chore: Chore) {
        let mut chores = self.cluster.chores.lock();
        // Somebody is waiting for a merge, so it never queues behind hints.
        if (chores.len() < CHORES_MAX || matches!(chore, Chore::FinishMerge)) && chores.insert(node) {
            let call = Call::new(self.cluster, self.tree, None);
            self.spawn(async move {
                let op = call.op();
                if let Err(error) = op.do_chore(node, &chore).await {
                    tracing::debug!(?node, %error, "a repair is left for later");
                }
                op.cluster.chores.lock().remove(&node);
            });
        }
    }

    #[boxed]
    async fn do_chore(&self, node: NodeRef, chore: &Chore) -> Result<()> {
        match chore {
            Chore::AddHint { height, fence } => self.add_hint(*height, fence, node).await,
            Chore::RemoveHint { height, fence } => self.remove_hint(*height, fence, node).await,
            Chore::FinishMerge => persist!(self, self.finish_merge(node).await),
        }
    }
}
