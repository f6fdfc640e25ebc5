//! Writing keys. [`Tree::apply`] is the only way in.
//!
//! Every write takes the same two round trips to the leaf's server:
//!
//! 1. `[CAS lock, READ epochs, READ header, READ old entry]`
//! 2. `[WRITE log record, WRITE changes, WRITE unlock]`
//!
//! Between them, the write's [`Condition`] is checked against what was read. If the leaf has no room it is split,
//! and the write starts again. [`node_write`] does all of that in the general case, with [`plan`] for the part that
//! does no I/O. Read those two first. The other modules make the common cases cheaper, and fall back to them:
//!
//! | Module | When | What it saves |
//! |---|---|---|
//! | [`fast_path`] | a small, plain put whose leaf is cached and has room | CPU time |
//! | [`batcher`] | one thread has several writes in flight | round trips, shared across leaves |
//! | [`leaf_queue`] | several writes of this process want one leaf | contention on the remote lock |

mod batcher;
mod change;
mod fast_path;
mod leaf_queue;
mod node_write;
mod plan;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_layout::{Form, Stored};

pub use self::batcher::WriteBatcher;
pub use self::change::{Change, Condition, Effect, Outcome, Verdict};
pub use self::leaf_queue::LeafQueues;
pub use self::node_write::write_at_height;
use super::Tree;
use crate::extent::StagedExtent;

/// What [`Tree::apply`] is to do.
#[derive(Clone, Copy)]
pub enum Write<'a> {
    /// Changes one key.
    Key(Change<'a>),
    /// Changes one key to point to a large value, and claims that value's memory.
    KeyWithExtent(Change<'a>, &'a StagedExtent),
    /// Makes all of these changes in one log record, or none of them. The verdict is [`Verdict::Skipped`] unless
    /// one leaf has all the keys and enough room.
    Atomic(&'a [Change<'a>]),
}

impl<'a> Write<'a> {
    /// A change to one key, whose new value may be `staged` in an extent.
    pub fn new(change: Change<'a>, staged: Option<&'a StagedExtent>) -> Self {
        staged.map_or(Self::Key(change), |staged| Self::KeyWithExtent(change, staged))
    }
}

impl Tree<'_> {
    /// Applies `write` if its conditions hold. When this returns, other clients can see the change, but it may not
    /// be durable: the [`Outcome`] names the log record to wait for.
    ///
    /// After `Unavailable` no key has changed, and the caller may try again. After `OutcomeUnknown` one may have.
    /// The future takes locks and may carry other callers' writes, so it must be polled to its end; see
    /// [`Request::run_to_completion`](crate::remote::Request::run_to_completion).
    pub async fn apply(&self, write: &Write<'_>) -> Result<Outcome> {
        if let Write::Key(Change { key, condition: Condition::NoIntent, effect }) = write
            && let Effect::Store(Some(Stored { form: Form::PLAIN, bytes })) = effect
            && (!self.request.cluster.prefers_batching || self.state.batcher.expects_no_other_writes().await)
            && let Some(outcome) = fast_path::put(self, key, bytes).await
        {
            return outcome;
        }
        apply_in_general(self, write).await
    }
}

#[boxed]
async fn apply_in_general(tree: &Tree<'_>, write: &Write<'_>) -> Result<Outcome> {
    match *write {
        Write::Key(change) => {
            let result = match batcher::write(tree, change).await {
                Some(result) => result?,
                None => leaf_queue::write(tree, change).await?,
            };
            Ok(node_write::follow_up(tree, 0, change.key, result).await)
        }
        // Large-value writes are not batched: an extent must be claimed under the lock of its own leaf.
        Write::KeyWithExtent(change, staged) => {
            Ok(write_at_height(tree, 0, change, Some(staged)).await?.expect("every tree has a leaf"))
        }
        Write::Atomic(changes) => node_write::write_atomically(tree, changes).await,
    }
}
