//! Writers of one process queue for a leaf locally, instead of competing for its remote lock.
//!
//! The first writer goes alone. When it is done, the next becomes a leader: it applies the changes of all who have
//! queued meanwhile under one lock and in one log record. So a hot key costs two round trips for each group, and
//! between groups the lock is free for other processes.

use std::collections::VecDeque;

use async_recursion::async_recursion as boxed;
use crossbeam_utils::CachePadded;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_layout::{NodeRef, Patch, Target};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::change::{Change, ChangeBuf};
use super::node_write::{write_group, write_one};
use super::plan::ChangeResult;
use crate::btree::Tree;
use crate::btree::search::Search;

const SHARDS: usize = 32;

/// The queue of each leaf that this process is writing now.
#[derive(Default)]
pub struct LeafQueues([CachePadded<Shard>; SHARDS]);

type Shard = Mutex<Vec<(NodeRef, VecDeque<QueuedWrite>)>>;

/// Few leaves are being written at once, so a linear search is faster than hashing.
#[inline]
fn index_of(queues: &[(NodeRef, VecDeque<QueuedWrite>)], leaf: NodeRef) -> Option<usize> {
    queues.iter().position(|(listed, _)| *listed == leaf)
}

struct QueuedWrite {
    change: ChangeBuf,
    reply: oneshot::Sender<Reply>,
}

/// What a queued writer is woken with.
enum Reply {
    /// A leader has applied its change, or failed to.
    Done(Result<ChangeResult>),
    /// It has the turn, and leads the next group.
    Lead,
    /// The leader skipped its change, so it must start again.
    Retry,
}

/// The right to write a leaf, among the writers of this process. Dropping it passes it to the next in the queue.
pub struct Turn<'a> {
    queues: &'a LeafQueues,
    leaf: NodeRef,
}

/// A writer that is waiting in a queue. If it is dropped just as it is given the turn, it passes the turn on.
struct Waiter<'a> {
    queues: &'a LeafQueues,
    leaf: NodeRef,
    reply: oneshot::Receiver<Reply>,
}

impl LeafQueues {
    #[inline]
    fn shard(&self, leaf: NodeRef) -> &Shard {
        &self.0[(leaf.generation >> 32) as usize % SHARDS]
    }

    /// The turn, if nobody has it. Otherwise, what `if_taken` makes of the leaf's queue.
    #[inline]
    fn take_turn_or<T>(
        &self,
        leaf: NodeRef,
        if_taken: impl FnOnce(&mut VecDeque<QueuedWrite>) -> T,
    ) -> Result<Turn<'_>, T> {
        let mut shard = self.shard(leaf).lock();
        if let Some(index) = index_of(&shard, leaf) {
            return Err(if_taken(&mut shard[index].1));
        }
        shard.push((leaf, VecDeque::new()));
        Ok(Turn { queues: self, leaf })
    }

    #[inline]
    pub(super) fn try_take_turn(&self, leaf: NodeRef) -> Option<Turn<'_>> {
        self.take_turn_or(leaf, |_| ()).ok()
    }

    #[inline]
    fn take_turn_or_enqueue(&self, leaf: NodeRef, change: Change<'_>) -> Result<Turn<'_>, Waiter<'_>> {
        self.take_turn_or(leaf, |queue| {
            let (sender, reply) = oneshot::channel();
            queue.push_back(QueuedWrite { change: ChangeBuf::new(change), reply: sender });
            Waiter { queues: self, leaf, reply }
        })
    }
}

impl Turn<'_> {
    /// Takes as many queued writes as fit in one patch beside the leader's own.
    fn take_followers(&self) -> Vec<QueuedWrite> {
        let mut shard = self.queues.shard(self.leaf).lock();
        let Some(index) = index_of(&shard, self.leaf) else { return Vec::new() };
        let queue = &mut shard[index].1;
        queue.drain(..queue.len().min(Patch::EDITS_MAX - 1)).collect()
    }
}

impl Drop for Turn<'_> {
    #[inline]
    fn drop(&mut self) {
        let mut shard = self.queues.shard(self.leaf).lock();
        let Some(index) = index_of(&shard, self.leaf) else { return };
        while let Some(next) = shard[index].1.pop_front() {
            if next.reply.send(Reply::Lead).is_ok() {
                return;
            }
        }
        shard.swap_remove(index);
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.reply.close();
        if let Ok(Reply::Lead) = self.reply.try_recv() {
            drop(Turn { queues: self.queues, leaf: self.leaf });
        }
    }
}

/// The error for a change whose leader was dropped before it could report what came of it.
pub fn leader_cancelled() -> Error {
    ErrorKind::OutcomeUnknown.because("the write that this one shared a lock with was cancelled")
}

/// Applies one change to its leaf: alone, as a leader, or through another writer that leads.
pub async fn write(tree: &Tree<'_>, change: Change<'_>) -> Result<ChangeResult> {
    let result = loop {
        let mut search = Search::for_leaf(tree, Target::Key(change.key)).await?;
        let mut waiter = match tree.state.leaf_queues.take_turn_or_enqueue(search.candidate, change) {
            Ok(_turn) => break write_one(tree, 0, &mut search, change, None).await?,
            Err(waiter) => waiter,
        };
        // This starts the request's clock. Otherwise each writer behind a stuck leader would, in its turn, wait for
        // a whole timeout.
        tree.request.deadline.remaining(tree.request.runtime());
        match (&mut waiter.reply).await.map_err(|_| leader_cancelled())? {
            Reply::Done(result) => return result,
            Reply::Retry => tree.request.check_deadline(&"other writers of the same leaf")?,
            Reply::Lead => {
                let turn = Turn { queues: waiter.queues, leaf: waiter.leaf };
                break lead(tree, turn, &mut search, change).await?;
            }
        }
    };
    Ok(result.expect("every tree has a leaf"))
}

/// Applies the leader's own change together with those that are queued, and answers each of their writers.
#[boxed]
async fn lead<'c>(
    tree: &'c Tree<'c>,
    turn: Turn<'c>,
    search: &mut Search<'_>,
    own: Change<'c>,
) -> Result<Option<ChangeResult>> {
    let followers = turn.take_followers();
    if !followers.is_empty() {
        Mark::Combined.hit();
        let changes: Vec<_> =
            std::iter::once(own).chain(followers.iter().map(|follower| follower.change.get())).collect();
        let mut written = write_group(tree, search, &changes, false).await;
        let mut result_of = |index| match &mut written {
            Ok(written) => written.take_result(index).map(Ok),
            Err(error) => Some(Err(error.clone())),
        };
        let own = result_of(0);
        for (index, follower) in followers.into_iter().enumerate() {
            let _ = follower.reply.send(result_of(index + 1).map_or(Reply::Retry, Reply::Done));
        }
        if own.is_some() {
            return own.transpose();
        }
    }
    // Nobody was queued, or the leaf has to be split first, which a group does not do.
    write_one(tree, 0, search, own, None).await
}
