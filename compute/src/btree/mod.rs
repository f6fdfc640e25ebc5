//! The B-link tree, run from the client's side with one-sided verbs.
//!
//! A [`Tree`] maps keys to stored bytes. The layers above encode values, resolve intents, and wait until
//! the result of a lookup or a write is durable.
//!
//! | Module | Job |
//! |---|---|
//! | [`node`], [`search`] | Read a node, and find the node that covers a key. |
//! | [`lock`], [`locked_node`] | Lock a node and read it in the same round trip. |
//! | [`read`] | Lookups and scans, which take no locks. |
//! | [`mod@write`] | [`Tree::apply`], the one entry for every write to a key. |
//! | [`structure`] | Splits, merges, and the creation and freeing of nodes. |
//! | [`versions`] | Old versions of leaves, for snapshots. |
//!
//! The nodes of each level are chained by right links, and their fence keys cover the key space with no gap or
//! overlap. That chain alone defines the tree. A parent's pointers to its children are only *hints*: one may be
//! missing, or point to a freed node, and a search still arrives. So a split or merge never has to change two
//! levels in one step.
//!
//! Memory servers crash independently, and each has its own log. Any change that spans two servers follows three
//! rules, so that every combination of their logs recovers to a valid tree:
//!
//! 1. Memory on another server is claimed while the node that will point to it is locked, and is durable before
//!    the pointer is written.
//! 2. Nobody follows a pointer to a new node on another server until that pointer is durable.
//! 3. Memory on another server is freed only after the removal of the pointer to it is durable.
//!
//! `docs/protocol.md` gives the reasons.

mod lock;
mod locked_node;
pub mod node;
mod read;
mod search;
pub mod structure;
mod versions;
mod write;

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::Result;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_layout::{Geometry, NodeRef, TreeId};

pub use self::read::{Cursor, Lookup, Version};
use self::structure::{PostponedMerges, RepairsInProgress};
pub use self::versions::{ServerEpoch, snapshot_lost};
pub use self::write::{Change, Condition, Effect, Outcome, Verdict, Write};
use self::write::{LeafQueues, WriteBatcher};
use crate::cache::Cache;
use crate::remote::{OwnedRequest, Request};

/// What all of one client's tree operations share, whichever tree they are on.
pub struct TreeState {
    pub cache: Cache,
    batcher: WriteBatcher,
    leaf_queues: LeafQueues,
    postponed_merges: PostponedMerges,
    repairs: RepairsInProgress,
}

impl TreeState {
    pub fn new(cache_bytes: usize) -> Result<Self> {
        Ok(Self {
            cache: Cache::new(cache_bytes)?,
            batcher: WriteBatcher::default(),
            leaf_queues: LeafQueues::default(),
            postponed_merges: PostponedMerges::default(),
            repairs: RepairsInProgress::default(),
        })
    }
}

/// One tree, as seen by one request. Each bucket is a tree.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub request: Request<'a>,
    /// The tree's id and its root, which never moves.
    pub reference: TreeRef,
    state: &'a Arc<TreeState>,
}

impl<'a> Tree<'a> {
    #[inline]
    pub fn new(request: Request<'a>, state: &'a Arc<TreeState>, reference: TreeRef) -> Self {
        Self { request, reference, state }
    }

    /// Another tree, under the same request.
    pub fn other(self, reference: TreeRef) -> Self {
        Self { reference, ..self }
    }

    /// The same tree, under a new request that has a full timeout of its own.
    pub fn fork(&self) -> OwnedTree {
        self.under(self.request.fork())
    }

    /// The same tree, under a new request that has this much time.
    pub fn fork_for(&self, timeout: Duration) -> OwnedTree {
        self.under(self.request.fork_for(timeout))
    }

    /// The same tree, for background work whose cost is not charged to the caller's meter.
    pub fn fork_unmetered(&self) -> OwnedTree {
        self.under(OwnedRequest::background(self.request.cluster))
    }

    fn under(&self, request: OwnedRequest) -> OwnedTree {
        OwnedTree::new(request, self.state.clone(), self.reference)
    }

    #[inline]
    pub fn id(&self) -> TreeId {
        self.reference.id
    }

    #[inline]
    pub fn root(&self) -> NodeRef {
        self.reference.root
    }

    #[inline]
    pub fn geometry(&self) -> &'a Geometry {
        self.request.geometry()
    }

    #[inline]
    fn cache(&self) -> &'a Cache {
        &self.state.cache
    }
}

/// A [`Tree`] that borrows nothing, so that it can move into a background task.
pub struct OwnedTree {
    request: OwnedRequest,
    state: Arc<TreeState>,
    reference: TreeRef,
}

impl OwnedTree {
    pub fn new(request: OwnedRequest, state: Arc<TreeState>, reference: TreeRef) -> Self {
        Self { request, state, reference }
    }

    pub fn tree(&self) -> Tree<'_> {
        Tree::new(self.request.request(), &self.state, self.reference)
    }
}
