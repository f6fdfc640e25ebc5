//! Writers of one process queue for a leaf here, and not at its remote lock.
//!
//! The first goes alone. When it is done, the next leads all who have gathered meanwhile through one lock
//! and one record. So a hot key costs two round trips for each group, and the lock is free between groups
//! for other processes.

use std::collections::VecDeque;

use async_recursion::async_recursion as boxed;
use crossbeam_utils::CachePadded;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_layout::{NodeRef, Patch, Target};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::change::{Change, ChangeBuf};
use super::plan::Share;
use super::search::Search;
use crate::op::Op;

const SHARDS: usize = 32;

/// A leaf is listed while somebody has its turn.
#[derive(Default)]
pub struct LeafQueues([CachePadded<Shard>; SHARDS]);

type Shard = Mutex<Vec<(NodeRef, VecDeque<Follower>)>>;

/// Few leaves are being written at once, so looking through them is faster than hashing.
#[inline]
fn index_of(lines: &[(NodeRef, VecDeque<Follower>)], leaf: NodeRef) -> Option<usize> {
    lines.iter().position(|(listed, _)| *listed == leaf)
}

struct Follower {
    change: ChangeBuf,
    reply: oneshot::Sender<Reply>,
}

enum Reply {
    Done(Result<Share>),
    /// The turn is yours.
    Lead,
    /// Nothing was done for you.
    Again,
}

/// The right to write a leaf, which passes to the next in line when it is dropped.
pub struct Turn<'a> {
    queues: &'a LeafQueues,
    leaf: NodeRef,
}

/// A place in line. One that is dropped just as its turn comes passes the turn on.
struct Place<'a> {
    queues: &'a LeafQueues,
    leaf: NodeRef,
    reply: oneshot::Receiver<Reply>,
}

impl LeafQueues {
    #[inline]
    fn shard(&self, leaf: NodeRef) -> &Shard {
        &self.0[(leaf.generation >> 32) as usize % SHARDS]
    }

    /// The turn, if nobody has it. Otherwise `queue` sees the line.
    #[inline]
    fn turn_or<T>(
        &self,
        leaf: NodeRef,
        queue: impl FnOnce(&mut VecDeque<Follower>) -> T,
    ) -> Result<Turn<'_>, T> {
        let mut shard = self.shard(leaf).lock();
        if let Some(index) = index_of(&shard, leaf) {
            return Err(queue(&mut shard[index].1));
        }
        shard.push((leaf, VecDeque::new()));
        Ok(Turn { queues: self, leaf })
    }

    #[inline]
    pub fn try_turn(&self, leaf: NodeRef) -> Option<Turn<'_>> {
        self.turn_or(leaf, |_| ()).ok()
    }

    #[inline]
    fn enter(&self, leaf: NodeRef, change: Change<'_>) -> Result<Turn<'_>, Place<'_>> {
        self.turn_or(leaf, |line| {
            let (sender, reply) = oneshot::channel();
            line.push_back(Follower { change: ChangeBuf::new(change), reply: sender });
            Place { queues: self, leaf, reply }
        })
    }
}

impl Turn<'_> {
    fn followers(&self) -> Vec<Follower> {
        let mut shard = self.queues.shard(self.leaf).lock();
        let Some(index) = index_of(&shard, self.leaf) else { return Vec::new() };
        let line = &mut shard[index].1;
        line.drain(..line.len().min(Patch::EDITS_MAX - 1)).collect()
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

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.reply.close();
        if let Ok(Reply::Lead) = self.reply.try_recv() {
            drop(Turn { queues: self.queues, leaf: self.leaf });
        }
    }
}

/// The writer that had taken a change over was dropped before it could say what came of it.
pub(super) fn leader_cancelled() -> Error {
    ErrorKind::OutcomeUnknown.because("the write that this one shared a lock with was cancelled")
}

impl Op<'_> {
    pub(super) async fn write_in_turn(&self, change: Change<'_>) -> Result<Share> {
        let share = loop {
            let mut search = self.search_leaf(Target::Key(change.key)).await?;
            let mut place = match self.cluster.queues.enter(search.node, change) {
                Ok(_turn) => break self.write_searched(0, &mut search, change, None).await?,
                Err(place) => place,
            };
            // The clock runs while in line, so that those behind a stuck leader do not each wait in full.
            self.deadline.remaining(self.runtime());
            match (&mut place.reply).await.map_err(|_| leader_cancelled())? {
                Reply::Done(share) => return share,
                Reply::Again => self.expect_time(&"other writers of the same leaf")?,
                Reply::Lead => {
                    let turn = Turn { queues: place.queues, leaf: place.leaf };
                    break self.lead(turn, &mut search, change).await?;
                }
            }
        };
        Ok(share.expect("every tree has a leaf"))
    }

    #[boxed]
    async fn lead<'c>(
        &'c self,
        turn: Turn<'c>,
        search: &mut Search<'_>,
        own: Change<'c>,
    ) -> Result<Option<Share>> {
        let followers = turn.followers();
        if !followers.is_empty() {
            Mark::Combined.hit();
            let changes: Vec<_> =
                std::iter::once(own).chain(followers.iter().map(|follower| follower.change.get())).collect();
            let mut written = self.write_group(search, &changes, false).await;
            let mut share = |index| match &mut written {
                Ok(written) => written.as_mut().and_then(|written| written.share(index)).map(Ok),
                Err(error) => Some(Err(error.clone())),
            };
            let own = share(0);
            for (index, follower) in followers.into_iter().enumerate() {
                let _ = follower.reply.send(share(index + 1).map_or(Reply::Again, Reply::Done));
            }
            if own.is_some() {
                return own.transpose();
            }
        }
        self.write_searched(0, search, own, None).await
    }
}
