//! Freeing expired keys that nobody touches again.
//!
//! Readers judge deadlines for themselves, so this only returns memory. No writer has to announce a deadline or
//! stay alive: the first memory server names one client, which goes round all the leaves of all the trees. It
//! takes a small, fixed share of its time for that, and a larger one while it finds expired keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{ServerId, StoredBuf, Target, Value};
use futures_util::future::join_all;

use crate::cluster::Cluster;
use crate::op::{Call, Op};
use crate::tree::Change;

/// A slice of work ends after this long, or this many leaves.
const SLICE: Duration = Duration::from_millis(2);
const SLICE_LEAVES_MAX: usize = 1024;
/// The rest after a slice that found little, which makes 0.4% of a core.
const REST: Duration = Duration::from_millis(500);
/// After one that found an expired key for every few leaves, the rest is this many times the work.
const BUSY_REST_FACTOR: u32 = 3;
const BUSY_LEAVES_PER_KEY: usize = 4;

/// What is left of a round. The last tree is under way, from `key` on.
#[derive(Default)]
struct Round {
    trees: Vec<TreeRef>,
    key: Vec<u8>,
}

/// Runs until it is dropped.
#[boxed]
pub async fn keep_expiring(cluster: &Arc<Cluster>) {
    let (mut round, mut rest) = (Round::default(), REST);
    loop {
        cluster.runtime.sleep(rest).await;
        rest = REST;
        if !cluster.session(ServerId(0)).is_some_and(|session| session.is_expirer.load(Relaxed)) {
            continue;
        }
        let (call, started) = (Call::background(cluster), cluster.runtime.now());
        match round.slice(call.op()).await {
            Ok(true) => {
                rest = (cluster.runtime.now().saturating_sub(started) * BUSY_REST_FACTOR).clamp(SLICE, REST)
            }
            Ok(false) => {}
            Err(error) => {
                tracing::debug!(%error, "expired keys are left for later");
                // A full or failing server must not keep the other trees waiting.
                if error.kind() != ErrorKind::Unavailable {
                    round.next_tree();
                }
            }
        }
    }
}

impl Round {
    /// Returns whether it is worth hurrying on.
    async fn slice(&mut self, op: Op<'_>) -> Result<bool> {
        if self.trees.is_empty() {
            self.trees = op.trees().await?.0;
        }
        let (end, mut leaves, mut expired) = (op.runtime().now() + SLICE, 0, 0);
        while let Some(&tree) = self.trees.last() {
            let (found, next) = op.on(tree).expire_leaf(&self.key).await?;
            match next {
                Some(key) => self.key = key,
                None => self.next_tree(),
            }
            (leaves, expired) = (leaves + 1, expired + found);
            if leaves == SLICE_LEAVES_MAX || op.runtime().now() >= end {
                break;
            }
        }
        Ok(expired * BUSY_LEAVES_PER_KEY >= leaves)
    }

    fn next_tree(&mut self) {
        self.trees.pop();
        self.key.clear();
    }
}

impl Op<'_> {
    /// Deletes the expired keys of the leaf that covers `key`. Returns their number, and where the next leaf starts.
    async fn expire_leaf(&self, key: &[u8]) -> Result<(usize, Option<Vec<u8>>)> {
        let Some(image) = self.read_covering(0, Target::Key(key)).await? else { return Ok((0, None)) };
        let leaf = image.whole();
        let expired: Vec<_> = leaf
            .entries()
            .filter(|entry| Value::parse(entry.stored).is_some_and(|value| self.has_expired(&value)))
            .map(|entry| (entry.key.to_vec(), StoredBuf::from(entry.stored)))
            .collect();
        let (found, next) = (expired.len(), leaf.header.shape.right.map(|right| right.fence.to_vec()));
        if found > 0 {
            self.finish(delete_unchanged(self.fork(), expired)).await?;
        }
        Ok((found, next))
    }
}

/// A key that was written again meanwhile stays. In flight together, the deletes share the leaf's lock.
async fn delete_unchanged(call: Call, entries: Vec<(Vec<u8>, StoredBuf)>) -> Result<()> {
    let op = call.op();
    let deletes: Vec<_> = entries
        .iter()
        .map(|(key, stored)| op.write(Change::swap(key, Some(stored.get()), None), None))
        .collect();
    join_all(deletes).await.into_iter().try_for_each(|outcome| outcome.map(drop))
}
