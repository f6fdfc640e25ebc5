//! Freeing expired keys that nobody touches again.
//!
//! Readers check deadlines for themselves, so this only gives memory back. No writer has to announce a deadline or
//! stay alive for it. Instead the first memory server chooses one client, which walks all the leaves of all the
//! trees, over and over. It spends a small, fixed share of its time on that, and more while it finds expired keys.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{ServerId, StoredBuf, Target};
use futures_util::future::join_all;

use super::inventory::list_trees;
use crate::btree::{Change, OwnedTree, Tree, Write, node};
use crate::kv::Store;

/// A slice of work ends after this long, or this many leaves.
const SLICE: Duration = Duration::from_millis(2);
const SLICE_LEAVES_MAX: usize = 1024;
/// The pause after a slice that found little. The walk then takes 0.4% of a core.
const IDLE_PAUSE: Duration = Duration::from_millis(500);
/// A slice is productive if it finds an expired key for every this many leaves.
const PRODUCTIVE_LEAVES_PER_KEY: usize = 4;
/// The pause after a productive slice, as a multiple of the time that it took.
const PRODUCTIVE_PAUSE_FACTOR: u32 = 3;

/// Runs until it is dropped. `any_tree` only supplies the client's connections and cache.
#[boxed]
pub async fn delete_expired_keys_forever(any_tree: OwnedTree) {
    let any_tree = any_tree.tree();
    let (cluster, runtime) = (any_tree.request.cluster, any_tree.request.runtime());
    let (mut walk, mut pause) = (Walk::default(), IDLE_PAUSE);
    loop {
        runtime.sleep(pause).await;
        pause = IDLE_PAUSE;
        if !cluster.session(ServerId(0)).is_some_and(|session| session.runs_expiry.load(Relaxed)) {
            continue;
        }
        let (owned, started) = (any_tree.fork(), runtime.now());
        match walk.run_slice(owned.tree()).await {
            Ok(true) => {
                pause =
                    (runtime.now().saturating_sub(started) * PRODUCTIVE_PAUSE_FACTOR).clamp(SLICE, IDLE_PAUSE)
            }
            Ok(false) => {}
            Err(error) => {
                tracing::debug!(%error, "expired keys are left for later");
                // An error that will not pass, such as a failed disk, must not keep the other trees waiting.
                if error.kind() != ErrorKind::Unavailable {
                    walk.skip_to_next_tree();
                }
            }
        }
    }
}

/// What is left of one walk through all the trees. The last tree is under way, from `next_key` on.
#[derive(Default)]
struct Walk {
    trees: Vec<TreeRef>,
    next_key: Vec<u8>,
}

impl Walk {
    /// Does one slice of work, and returns whether it was productive.
    async fn run_slice(&mut self, any_tree: Tree<'_>) -> Result<bool> {
        if self.trees.is_empty() {
            self.trees = list_trees(&any_tree.request).await?.live;
        }
        let runtime = any_tree.request.runtime();
        let (end, mut leaves, mut expired) = (runtime.now() + SLICE, 0, 0);
        while let Some(&reference) = self.trees.last() {
            let (found, next_key) = delete_expired_in_leaf(any_tree.other(reference), &self.next_key).await?;
            match next_key {
                Some(key) => self.next_key = key,
                None => self.skip_to_next_tree(),
            }
            (leaves, expired) = (leaves + 1, expired + found);
            if leaves == SLICE_LEAVES_MAX || runtime.now() >= end {
                break;
            }
        }
        Ok(expired * PRODUCTIVE_LEAVES_PER_KEY >= leaves)
    }

    fn skip_to_next_tree(&mut self) {
        self.trees.pop();
        self.next_key.clear();
    }
}

/// Deletes the expired keys of the leaf that covers `key`. Returns their number, and the next leaf's first key.
async fn delete_expired_in_leaf(tree: Tree<'_>, key: &[u8]) -> Result<(usize, Option<Vec<u8>>)> {
    let Some(buffer) = node::read_covering(&tree, 0, Target::Key(key)).await? else { return Ok((0, None)) };
    let leaf = buffer.validated();
    let expired: Vec<_> = leaf
        .entries()
        .filter(|entry| Store::new(tree).is_expired(entry.stored))
        .map(|entry| (entry.key.to_vec(), StoredBuf::from(entry.stored)))
        .collect();
    let (found, next_key) = (expired.len(), leaf.header.shape.right.map(|right| right.fence.to_vec()));
    if found > 0 {
        tree.request.run_to_completion(delete_if_unchanged(tree.fork(), expired)).await?;
    }
    Ok((found, next_key))
}

/// A key that has been written again since it was read stays. The deletes run together, and so share one lock.
async fn delete_if_unchanged(owned: OwnedTree, entries: Vec<(Vec<u8>, StoredBuf)>) -> Result<()> {
    let tree = owned.tree();
    let writes: Vec<_> =
        entries.iter().map(|(key, stored)| Write::Key(Change::swap(key, Some(stored.get()), None))).collect();
    let deletes: Vec<_> = writes.iter().map(|write| tree.apply(write)).collect();
    join_all(deletes).await.into_iter().try_for_each(|outcome| outcome.map(drop))
}
