//! Finding the node of a given height that covers a key.
//!
//! A [`Search`] does not read the node that it looks for, because its callers want different things of it: a
//! header, the whole node, or its lock. It proposes a candidate, which the caller fetches and passes to
//! [`Search::check_header`]. If that is the wrong node, [`Search::advance`] proposes a better one.
//!
//! The first miss is put down to a stale cache, and the parent is read again. A later miss means that the parent
//! itself is out of date: the search works round it, and starts a background repair of the parent.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Error, ErrorKind, Mark, Result};
use farleaf_fabric::Role;
use farleaf_layout::{Address, Header, Inner, NodeRef, Shape, Stamp, Target, Unreadable};

use super::lock::pause_after_torn_read;
use super::structure::{Repair, start_repair};
use super::{Tree, node};
use crate::remote::{Request, Session};

/// Why a candidate was not the node.
pub enum Miss {
    /// It has been freed.
    Gone,
    /// The read raced a write.
    Torn,
    /// It is being merged into a node on another server.
    Frozen,
    /// It is a root whose height has changed.
    Height,
    /// It has split, and the target is in this right sibling or beyond.
    Right { node: NodeRef, fence: Vec<u8>, link_stamp: Stamp },
}

impl From<Unreadable> for Miss {
    fn from(why: Unreadable) -> Self {
        if why == Unreadable::Gone { Self::Gone } else { Self::Torn }
    }
}

pub struct Search<'a> {
    tree: Tree<'a>,
    height: u8,
    target: Target<'a>,
    /// The node to try next.
    pub candidate: NodeRef,
    /// The cached parent that named the candidate. A miss evicts it.
    source: Address,
    /// That parent and the candidate's index in it. It is not set when the cache alone gave the candidate.
    parent_entry: Option<(Box<Inner>, usize)>,
    has_missed: bool,
}

impl<'a> Search<'a> {
    /// `None` if the tree is not that tall.
    pub async fn start(tree: &Tree<'a>, height: u8, target: Target<'a>) -> Result<Option<Self>> {
        let root = tree.root();
        let cached = tree.cache().route(root, height, target);
        let (candidate, source) = cached.unwrap_or((root, root.address));
        let mut search =
            Self { tree: *tree, height, target, candidate, source, parent_entry: None, has_missed: false };
        Ok((cached.is_some() || search.ask_parent(None).await?).then_some(search))
    }

    /// Starts a search for a leaf.
    pub async fn for_leaf(tree: &Tree<'a>, target: Target<'a>) -> Result<Self> {
        Ok(Self::start(tree, 0, target).await?.expect("every tree has a leaf"))
    }

    /// The same search from the root, for a caller that has just changed the tree's structure.
    #[boxed]
    pub async fn restart(&self) -> Result<Option<Self>> {
        Self::start(&self.tree, self.height, self.target).await
    }

    /// Passes the candidate's header through if it is that of the node that is looked for.
    #[inline]
    pub fn check_header<'h>(&self, header: Result<Header<'h>, Unreadable>) -> Result<Header<'h>, Miss> {
        let header = header?;
        self.check_shape(&header.shape).map(|()| header)
    }

    #[inline]
    pub fn check_shape(&self, shape: &Shape<'_>) -> Result<(), Miss> {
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

    /// Moves to a better candidate. False if the tree no longer has a level of this height.
    ///
    /// `session` is the one through which the candidate was read, or `None` if it came from the cache.
    #[boxed]
    pub async fn advance(&mut self, miss: Miss, session: Option<&Session>) -> Result<bool> {
        let (tree, request, cache) = (self.tree, self.tree.request, self.tree.cache());
        if matches!(miss, Miss::Torn) {
            return pause_after_torn_read(&request, self.candidate).await.map(|()| true);
        }
        request.check_deadline(&"the tree to stop changing")?;
        cache.remove_inner(self.source);
        let is_first_miss = !std::mem::replace(&mut self.has_missed, true);
        let parent_entry = self.parent_entry.take();
        match miss {
            Miss::Gone if self.candidate == tree.root() => return Err(bucket_dropped()),
            Miss::Frozen => {
                Mark::MergeRace.hit();
                start_repair(&tree, self.candidate, Repair::FinishMerge);
                request.pause(&"a merge to finish").await?;
            }
            Miss::Height => {
                Mark::RootSplitRace.hit();
                cache.remove_inner(tree.root().address);
            }
            _ if is_first_miss => Mark::StaleCache.hit(),
            Miss::Right { node, fence, link_stamp } => {
                Mark::MovedRight.hit();
                if let Some(session) = session {
                    await_durable_link(&request, session, link_stamp).await?;
                }
                start_repair(&tree, node, Repair::AddHint { height: self.height + 1, fence });
                self.candidate = node;
                return Ok(true);
            }
            Miss::Gone | Miss::Torn => {
                cache.remove(self.candidate.address);
                // The whole tree may be being dropped, which reading the root again will show.
                cache.remove_inner(tree.root().address);
                let separator = parent_entry.as_ref().map(|(parent, index)| parent.separator(*index));
                if let Some(fence) = separator.filter(|separator| !separator.is_empty()) {
                    // The node was merged into its left neighbour, which covers the keys just below this fence.
                    Mark::DeadHint.hit();
                    let repair = Repair::RemoveHint { height: self.height + 1, fence: fence.to_vec() };
                    start_repair(&tree, self.candidate, repair);
                    return self.ask_parent(Some(fence.to_vec())).await;
                }
                request.pause(&"a merge to finish").await?;
            }
        }
        self.ask_parent(None).await
    }

    /// Takes the candidate from the level above: the child for the target, or for the keys just below `before`.
    /// Any node at or to the left of the target will do, since right links lead on from there.
    #[boxed]
    async fn ask_parent(&mut self, mut before: Option<Vec<u8>>) -> Result<bool> {
        let (tree, height) = (self.tree, self.height);
        let mut is_root_fresh = false;
        loop {
            let root = load_root(&tree).await?;
            if root.height == height {
                (self.candidate, self.source, self.parent_entry) = (root.node, root.node.address, None);
                return Ok(true);
            }
            let target = before.as_deref().map_or(self.target, Target::Before);
            let parent_depth = root.height.saturating_sub(height + 1);
            let parent = match (root.height < height, parent_depth) {
                (true, _) if is_root_fresh => return Ok(false),
                // The cached root may be from before the tree grew.
                (true, _) => None,
                (false, 0) => Some(root),
                (false, depth) => {
                    let role = if height == 0 { Role::Level(depth) } else { Role::FindParent(depth) };
                    load_covering_inner(&tree, height + 1, target, role).await?
                }
            };
            let Some(parent) = parent else {
                tree.request.check_deadline(&"the tree to stop changing")?;
                tree.cache().remove_inner(tree.root().address);
                is_root_fresh = true;
                continue;
            };
            if let Some(index) = parent.find(target) {
                (self.candidate, self.source) = (parent.child(index), parent.node.address);
                self.parent_entry = Some((Box::new(parent), index));
                return Ok(true);
            }
            // The parent has no child at or below the target, so its left neighbour is asked for its last.
            Mark::EmptyHint.hit();
            let low = parent.shape().low;
            if low.is_empty() {
                return Err(
                    ErrorKind::Corrupt.because(format_args!("{:?} has lost its first child", parent.node))
                );
            }
            before = Some(low.to_vec());
        }
    }
}

/// The root, from the cache if it is there.
pub async fn load_root(tree: &Tree<'_>) -> Result<Inner> {
    loop {
        match load_inner(tree, tree.root(), Role::Level(0)).await? {
            Ok(root) => return Ok(root),
            Err(Miss::Gone) => return Err(bucket_dropped()),
            Err(_) => pause_after_torn_read(&tree.request, tree.root()).await?,
        }
    }
}

/// The inner node at `height` that covers `target`, from the cache if it is there.
pub async fn load_covering_inner(
    tree: &Tree<'_>,
    height: u8,
    target: Target<'_>,
    role: Role,
) -> Result<Option<Inner>> {
    let Some(mut search) = Search::start(tree, height, target).await? else { return Ok(None) };
    loop {
        let miss = match load_inner(tree, search.candidate, role).await? {
            Ok(inner) => match search.check_shape(&inner.shape()) {
                Ok(()) => return Ok(Some(inner)),
                Err(miss) => {
                    tree.cache().remove_inner(inner.node.address);
                    miss
                }
            },
            Err(miss) => miss,
        };
        if !search.advance(miss, None).await? {
            return Ok(None);
        }
    }
}

async fn load_inner(tree: &Tree<'_>, inner: NodeRef, role: Role) -> Result<Result<Inner, Miss>> {
    if let Some(cached) = tree.cache().inner(inner) {
        return Ok(Ok(cached));
    }
    let buffer = node::read_unvalidated(tree, inner, role).await?;
    let node = match buffer.parse() {
        Ok(node) if node.header.shape.offer.is_some() => return Ok(Err(Miss::Frozen)),
        Ok(node) => node,
        Err(why) => return Ok(Err(why.into())),
    };
    // Later searches follow a cached node's pointers with no check, so they must be durable before it is cached.
    await_durable_link(&tree.request, &buffer.session, node.header.shape.link_stamp).await?;
    let not_a_child =
        || ErrorKind::Corrupt.because(format_args!("inner node {inner:?} has an entry that is not a child"));
    let decoded = Inner::new(&node).ok_or_else(not_a_child)?;
    tree.cache().insert_inner(decoded.clone());
    Ok(Ok(decoded))
}

/// Waits until a node's pointer to a new node on another server is durable (rule 2). Until then a crash could
/// undo the split, and whatever had been written to the new node would be unreachable.
pub async fn await_durable_link(request: &Request<'_>, session: &Session, link_stamp: Stamp) -> Result<()> {
    if request.is_durable(session, link_stamp) || Bug::SiblingBeforeSplit.is_on() {
        return Ok(());
    }
    Mark::LinkWait.hit();
    request.await_durable(session, link_stamp).await
}

fn bucket_dropped() -> Error {
    ErrorKind::NoSuchBucket.because("the bucket has been dropped")
}
