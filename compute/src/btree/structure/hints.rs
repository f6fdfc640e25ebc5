//! Keeping parents' pointers up to date, and the repairs that searches hand to the background.
//!
//! A parent's pointer to a child is only a hint, so nobody waits for one of these writes to be durable, and one
//! that fails costs only time.

use std::collections::BTreeSet;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Error, Result};
use farleaf_layout::{Form, NodeRef, Stored};
use parking_lot::Mutex;

use super::cross_server_merge::finish_merge;
use crate::btree::write::write_at_height;
use crate::btree::{Change, Condition, Effect, Tree};
use crate::remote::retry;

/// Further repairs are dropped. The next search that meets the same problem asks again.
const REPAIRS_MAX: usize = 16;

/// A repair that concerns one node.
pub enum Repair {
    /// The node's parent, at `height`, has no pointer to it.
    AddHint { height: u8, fence: Vec<u8> },
    /// The node has been freed, and its parent still points to it.
    RemoveHint { height: u8, fence: Vec<u8> },
    /// The node is frozen for a merge.
    FinishMerge,
}

/// The nodes for which a background repair is running.
#[derive(Default)]
pub struct RepairsInProgress(Mutex<BTreeSet<NodeRef>>);

/// Gives the level at `height` a pointer to `child`, whose low fence is `fence`. The right link that leads to
/// `child` must be durable.
pub async fn add_hint(tree: &Tree<'_>, height: u8, fence: &[u8], child: NodeRef) -> Result<()> {
    let pointer = child.to_bytes();
    let effect = Effect::Store(Some(Stored { form: Form::CHILD, bytes: &pointer }));
    write_hint(tree, height, Change { key: fence, condition: Condition::NoIntent, effect }).await
}

/// Removes the pointer to `child` from the level at `height`, if it is still there.
pub async fn remove_hint(tree: &Tree<'_>, height: u8, fence: &[u8], child: NodeRef) -> Result<()> {
    let pointer = child.to_bytes();
    write_hint(tree, height, Change::swap(fence, Some(Stored { form: Form::CHILD, bytes: &pointer }), None))
        .await
}

/// No user can see whether this happened, so an unknown outcome is reported as a plain failure.
async fn write_hint(tree: &Tree<'_>, height: u8, change: Change<'_>) -> Result<()> {
    write_at_height(tree, height, change, None).await.map(drop).map_err(Error::harmless)
}

/// Starts a repair in the background, unless one for this node is running. The search that asked does not wait.
pub fn start_repair(tree: &Tree<'_>, node: NodeRef, repair: Repair) {
    let mut in_progress = tree.state.repairs.0.lock();
    // A search cannot get past a frozen node, so finishing a merge is never dropped.
    let is_admitted = in_progress.len() < REPAIRS_MAX || matches!(repair, Repair::FinishMerge);
    if is_admitted && in_progress.insert(node) {
        let owned = tree.fork_unmetered();
        tree.request.spawn(async move {
            let tree = owned.tree();
            if let Err(error) = run_repair(&tree, node, &repair).await {
                tracing::debug!(?node, %error, "a repair is left for later");
            }
            tree.state.repairs.0.lock().remove(&node);
        });
    }
}

#[boxed]
async fn run_repair(tree: &Tree<'_>, node: NodeRef, repair: &Repair) -> Result<()> {
    match repair {
        Repair::AddHint { height, fence } => add_hint(tree, *height, fence, node).await,
        Repair::RemoveHint { height, fence } => remove_hint(tree, *height, fence, node).await,
        Repair::FinishMerge => retry!(tree.request, finish_merge(tree, node).await),
    }
}
