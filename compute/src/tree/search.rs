//! Finding the node of some height that covers a target.
//!
//! A search only guesses. Its caller reads or locks the guess, and has the search [`Search::inspect`]
//! what it found, and [`Search::turn`] if that was not it. The first miss is blamed on the cache. A
//! later one is a parent's fault: the search goes round it, and has it repaired in the background.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, ErrorKind, Mark, Result};
use farleaf_fabric::Role;
use farleaf_layout::{Address, Header, Inner, NodeRef, Shape, Stamp, Target, Unreadable};

use super::hints::Chore;
use crate::op::Op;
use crate::session::Session;

/// Why a guess was not the node.
pub enum Miss {
    Gone,
    Torn,
    Frozen,
    /// The guess was a root, whose height has changed.
    Height,
    /// The target is further right.
    Right {
        node: NodeRef,
        fence: Vec<u8>,
        link_stamp: Stamp,
    },
}

impl From<Unreadable> for Miss {
    fn from(why: Unreadable) -> Self {
        if why == Unreadable::Gone { Self::Gone } else { Self::Torn }
    }
}

pub struct Search<'a> {
    op: Op<'a>,
    height: u8,
    target: Target<'a>,
    /// The guess.
    pub node: NodeRef,
    /// The cached node that made the guess.
    source: Address,
    /// The parent's entry that made it, once the parent has been looked at closely.
    hint: Option<(Box<Inner>, usize)>,
    has_missed: bool,
}

impl<'a> Op<'a> {
    /// Starts a search. `None` if the tree is not that tall.
    pub(super) async fn search(&self, height: u8, target: Target<'a>) -> Result<Option<Search<'a>>> {
        let root = self.tree.root;
        let route = self.cluster.cache.route(root, height, target);
        let (node, source) = route.unwrap_or((root, root.address));
        let mut search = Search { op: *self, height, target, node, source, hint: None, has_missed: false };
        Ok((route.is_some() || search.guess(None).await?).then_some(search))
    }

    /// Starts a search for a leaf, which every tree has.
    pub(super) async fn search_leaf(&self, target: Target<'a>) -> Result<Search<'a>> {
        Ok(self.search(0, target).await?.expect("every tree has a leaf"))
    }

    /// The leaf that the cache alone suggests.
    pub fn cached_leaf(&self, key: &[u8]) -> Option<NodeRef> {
        self.cluster.cache.route(self.tree.root, 0, Target::Key(key)).map(|(leaf, _)| leaf)
    }

    /// The root, from the cache if it is there.
    pub async fn root(&self) -> Result<Inner> {
        loop {
            match self.load_inner(self.tree.root, Role::Level(0)).await? {
                Ok(root) => return Ok(root),
                Err(Miss::Gone) => return Err(dropped()),
                Err(_) => self.pause_for_writer(self.tree.root).await?,
            }
        }
    }

    /// The inner node at `height` that covers `target`, from the cache if it is there.
    pub(super) async fn covering_inner(
        &self,
        height: u8,
        target: Target<'_>,
        role: Role,
    ) -> Result<Option<Inner>> {
        let Some(mut search) = self.search(height, target).await? else { return Ok(None) };
        loop {
            let miss = match self.load_inner(search.node, role).await? {
                Ok(inner) => match search.inspect_shape(&inner.shape()) {
                    Ok(()) => return Ok(Some(inner)),
                    Err(miss) => {
                        self.cluster.cache.forget_inner(inner.node.address);
                        miss
                    }
                },
                Err(miss) => miss,
            };
            if !search.turn(miss, None).await? {
                return Ok(None);
            }
        }
    }

    async fn load_inner(&self, node: NodeRef, role: Role) -> Result<Result<Inner, Miss>> {
        if let Some(inner) = self.cluster.cache.inner(node) {
            return Ok(Ok(inner));
        }
        let image = self.read_node(node, role).await?;
        let whole = match image.parse() {
            Ok(whole) if whole.header.shape.offer.is_some() => return Ok(Err(Miss::Frozen)),
            Ok(whole) => whole,
            Err(why) => return Ok(Err(why.into())),
        };
        // Whoever takes a link from the cache takes it as durable.
        self.await_link(&image.session, whole.header.shape.link_stamp).await?;
        let not_a_child = || {
            ErrorKind::Corrupt.because(format_args!("inner node {node:?} has an entry that is not a child"))
        };
        let inner = Inner::new(&whole).ok_or_else(not_a_child)?;
        self.cluster.cache.keep_inner(inner.clone());
        Ok(Ok(inner))
    }

    /// Waits until a node's link to a newborn on another server is durable. Until then a crash could
    /// undo the split, and strand whatever was written to the newborn.
    pub(super) async fn await_link(&self, session: &Session, link_stamp: Stamp) -> Result<()> {
        if self.is_durable(session, link_stamp) || Bug::SiblingBeforeSplit.is_on() {
            return Ok(());
        }
        Mark::LinkWait.hit();
        self.await_durable(session, link_stamp).await
    }
}

fn dropped() -> farleaf_common::Error {
    ErrorKind::NoSuchBucket.because("the bucket has been dropped")
}

impl<'a> Search<'a> {
    /// The same search from the top, after its caller has changed the tree.
    #[boxed]
    pub async fn restart(&self) -> Result<Option<Self>> {
        self.op.search(self.height, self.target).await
    }

    /// Whether the header that was found at the guess is that of the node.
    #[inline]
    pub fn inspect<'h>(&self, header: Result<Header<'h>, Unreadable>) -> Result<Header<'h>, Miss> {
        let header = header?;
        self.inspect_shape(&header.shape).map(|()| header)
    }

    #[inline]
    pub fn inspect_shape(&self, shape: &Shape<'_>) -> Result<(), Miss> {
        match shape.right {
            _ if shape.offer.is_some() => Err(Miss::Frozen),
            _ if shape.height != self.height => Err(Miss::Height),
            Some(right) if self.target.reaches(right.fence) => Err(Miss::Right {
                node: right.node,
                fence: right.fence.to_vec(),
                link_stamp: shape.link_stamp,
            }),
            _ => Ok(()),
        }
    }

    /// Makes a better guess. False if the tree has become shorter than the height.
    ///
    /// `session` is the one through which the miss was seen, unless it was seen in the cache.
    #[boxed]
    pub async fn turn(&mut self, miss: Miss, session: Option<&Session>) -> Result<bool> {
        let (op, cache) = (self.op, &self.op.cluster.cache);
        if matches!(miss, Miss::Torn) {
            return op.pause_for_writer(self.node).await.map(|()| true);
        }
        op.expect_time(&"the tree to stop changing")?;
        cache.forget_inner(self.source);
        let is_cache_at_fault = !std::mem::replace(&mut self.has_missed, true);
        let hint = self.hint.take();
        match miss {
            Miss::Gone if self.node == op.tree.root => return Err(dropped()),
            Miss::Frozen => {
                Mark::MergeRace.hit();
                op.start_chore(self.node, Chore::FinishMerge);
                op.pause(&"a merge to finish").await?;
            }
            Miss::Height => {
                Mark::RootSplitRace.hit();
                cache.forget_inner(op.tree.root.address);
            }
            _ if is_cache_at_fault => Mark::StaleCache.hit(),
            Miss::Right { node, fence, link_stamp } => {
                Mark::MovedRight.hit();
                if let Some(session) = session {
                    op.await_link(session, link_stamp).await?;
                }
                op.start_chore(node, Chore::AddHint { height: self.height + 1, fence });
                self.node = node;
                return Ok(true);
            }
            Miss::Gone | Miss::Torn => {
                // If the bucket is being dropped, the root says so.
                cache.forget(self.node.address);
                cache.forget_inner(op.tree.root.address);
                let separator = hint.as_ref().map(|(parent, index)| parent.separator(*index));
                if let Some(fence) = separator.filter(|separator| !separator.is_empty()) {
                    Mark::DeadHint.hit();
                    op.start_chore(
                        self.node,
                        Chore::RemoveHint { height: self.height + 1, fence: fence.to_vec() },
                    );
                    return self.guess(Some(fence.to_vec())).await;
                }
                op.pause(&"a merge to finish").await?;
            }
        }
        self.guess(None).await
    }

    /// Asks the parent for the target, or for what lies just below `detour`. Any node at or to the left
    /// of the target will do, since right links lead on from there.
    #[boxed]
    async fn guess(&mut self, mut detour: Option<Vec<u8>>) -> Result<bool> {
        let (op, height) = (self.op, self.height);
        let mut is_root_fresh = false;
        loop {
            let root = op.root().await?;
            if root.height == height {
                (self.node, self.source, self.hint) = (root.node, root.node.address, None);
                return Ok(true);
            }
            let target = detour.as_deref().map_or(self.target, Target::Before);
            let depth = root.height.saturating_sub(height + 1);
            let parent = match (root.height < height, depth) {
                (true, _) if is_root_fresh => return Ok(false),
                (true, _) => None,
                (false, 0) => Some(root),
                (false, _) => {
                    let role = if height == 0 { Role::Level(depth) } else { Role::FindParent(depth) };
                    op.covering_inner(height + 1, target, role).await?
                }
            };
            let Some(parent) = parent else {
                op.expect_time(&"the tree to stop changing")?;
                op.cluster.cache.forget_inner(op.tree.root.address);
                is_root_fresh = true;
                continue;
            };
            if let Some(index) = parent.find(target) {
                (self.node, self.source) = (parent.child(index), parent.node.address);
                self.hint = Some((Box::new(parent), index));
                return Ok(true);
            }
            Mark::EmptyHint.hit();
            let low = parent.shape().low;
            if low.is_empty() {
                return Err(
                    ErrorKind::Corrupt.because(format_args!("{:?} has lost its first child", parent.node))
                );
            }
            detour = Some(low.to_vec());
        }
    }
}
