//! Writers of one process queue for a leaf here, and not at its remote lock.
//!
//! The first goes alone. When it is done, the next leads all who have gathered meanwhile through one lock
//! and one record. So a hot key costs two round trips for each group, and the lock is free between groups
//! for other processes.

use std::collections::VecDeque;

use crossbeam_utils::CachePadded;
use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_layout::{NodeRef, Patch, StoredBuf, Target};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::extent::Staged;
use super::search::Search;
use super::write::{Change, Condition, Effect, Outcome, Verdict, Written};
use crate::op::Op;

const SHARDS: usize = 16;

/// A leaf is listed while somebody has its turn.
#[derive(Default)]
pub struct LeafQueues([CachePadded<Shard>; SHARDS]);

type Shard = Mutex<FxHashMap<NodeRef, VecDeque<Follower>>>;

struct Follower {
    key: Vec<u8>,
    /// `None` for [`Condition::Settled`].
    expected: Option<Option<StoredBuf>>,
    /// `None` for [`Effect::Keep`].
    new: Option<Option<StoredBuf>>,
    reply: oneshot::Sender<Reply>,
}

enum Reply {
    Done(Result<Outcome>),
    /// The turn is yours.
    Lead,
    /// Nothing was done for you.
    Again,
}

impl Follower {
    fn new(change: Change<'_>, reply: oneshot::Sender<Reply>) -> Self {
        let expected = if let Condition::Exactly(old) = change.condition {
            Some(old.map(StoredBuf::from))
        } else {
            None
        };
        let new = if let Effect::Store(new) = change.effect { Some(new.map(StoredBuf::from)) } else { None };
        Self { key: change.key.to_vec(), expected, new, reply }
    }

    fn change(&self) -> Change<'_> {
        Change {
            key: &self.key,
            condition: self
                .expected
                .as_ref()
                .map_or(Condition::Settled, |old| Condition::Exactly(old.as_ref().map(StoredBuf::get))),
            effect: self
                .new
                .as_ref()
                .map_or(Effect::Keep, |new| Effect::Store(new.as_ref().map(StoredBuf::get))),
        }
    }
}

/// The right to write a leaf, which passes to the next in line when it is dropped.
struct Turn<'a> {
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

    #[inline]
    fn enter(&self, leaf: NodeRef, change: Change<'_>) -> Result<Turn<'_>, Place<'_>> {
        match self.shard(leaf).lock().entry(leaf) {
            std::collections::hash_map::Entry::Vacant(vacant) => {
                vacant.insert(VecDeque::new());
                Ok(Turn { queues: self, leaf })
            }
            std::collections::hash_map::Entry::Occupied(mut line) => {
                let (sender, reply) = oneshot::channel();
                line.get_mut().push_back(Follower::new(change, sender));
                Err(Place { queues: self, leaf, reply })
            }
        }
    }
}

impl Turn<'_> {
    fn followers(&self) -> Vec<Follower> {
        let mut shard = self.queues.shard(self.leaf).lock();
        let line = shard.entry(self.leaf).or_default();
        line.drain(..line.len().min(Patch::EDITS_MAX - 1)).collect()
    }
}

impl Drop for Turn<'_> {
    #[inline]
    fn drop(&mut self) {
        let mut shard = self.queues.shard(self.leaf).lock();
        let mut line = shard.remove(&self.leaf).unwrap_or_default();
        while let Some(next) = line.pop_front() {
            if next.reply.send(Reply::Lead).is_ok() {
                shard.insert(self.leaf, line);
                return;
            }
        }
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

impl Op<'_> {
    /// Applies one change to its leaf. `staged` has the pieces that it points to for the first time.
    #[inline]
    pub async fn write(&self, change: Change<'_>, staged: Option<&Staged>) -> Result<Outcome> {
        let written = loop {
            let mut search = self.search_leaf(Target::Key(change.key)).await?;
            // Pieces are claimed and freed one entry at a time.
            let has_pieces = matches!(change.effect, Effect::Store(Some(new)) if new.may_have_pieces() && new.pieces().next().is_some());
            if has_pieces {
                break Box::pin(self.write_searched(0, &mut search, change, staged)).await?;
            }
            let mut place = match self.cluster.queues.enter(search.node, change) {
                Ok(_turn) => break self.write_searched(0, &mut search, change, None).await?,
                Err(place) => place,
            };
            // The clock runs while in line, so that those behind a stuck leader do not each wait in full.
            self.expect_time(&"other writers of the same leaf")?;
            match (&mut place.reply).await {
                Ok(Reply::Done(outcome)) => return outcome,
                Ok(Reply::Again) => {}
                Ok(Reply::Lead) => {
                    let turn = Turn { queues: place.queues, leaf: place.leaf };
                    break Box::pin(self.lead(turn, &mut search, change)).await?;
                }
                Err(_) => {
                    return Err(ErrorKind::OutcomeUnknown
                        .because("the write that this one shared a lock with was cancelled"));
                }
            }
        };
        Ok(self.conclude(0, change.key, written.expect("every tree has a leaf")).await)
    }

    async fn lead(
        &self,
        turn: Turn<'_>,
        search: &mut Search<'_>,
        own: Change<'_>,
    ) -> Result<Option<Written>> {
        let followers = turn.followers();
        if followers.is_empty() {
            return self.write_searched(0, search, own, None).await;
        }
        Mark::Combined.hit();
        let changes: Vec<_> = std::iter::once(own).chain(followers.iter().map(Follower::change)).collect();
        let written = self.write_group(search, &changes, false).await;
        for (index, follower) in followers.into_iter().enumerate() {
            let _ = follower.reply.send(match &written {
                Ok(Some(Written { verdicts, session, stamp, .. })) => match verdicts[index + 1].clone() {
                    Verdict::Elsewhere => Reply::Again,
                    verdict => Reply::Done(Ok(Outcome { verdict, session: session.clone(), stamp: *stamp })),
                },
                Ok(None) => Reply::Again,
                Err(error) => Reply::Done(Err(error.clone())),
            });
        }
        match written? {
            None => self.write_searched(0, search, own, None).await,
            written => Ok(written),
        }
    }
}
