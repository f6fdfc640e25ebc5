//! Scanning a range of keys, a page of leaves at a time.
//!
//! The cached parent names the next few leaves, and one batch reads them. Each leaf is validated as a whole, and is
//! used only if it covers the key at which the last one ended. So, whatever the cache said, keys come in order and
//! once, and a key that exists throughout the scan is not missed.

use std::iter::successors;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_fabric::{Role, prefetch_value};
use farleaf_layout::{Entry, Form, Header, Inner, NODE_BYTES, Node, NodeRef, Target};
use smallvec::SmallVec;

use super::Version;
use super::page::{LeafPosition, Page};
use super::read_ahead::{LeafPrefetch, ReadAhead};
use crate::btree::search::{Search, load_covering_inner, load_root};
use crate::btree::versions::read_old_version;
use crate::btree::{Tree, node};
use crate::key_range::KeyRange;
use crate::remote::Session;

const LEAVES_PER_PAGE_MAX: usize = Role::Scan.bytes() / NODE_BYTES;

/// The leaves that a page is expected to consist of, in the scan's order.
type NextLeaves = SmallVec<[ReadAhead; 4]>;

/// A position in a range of keys. In `sync` mode it yields only entries that are durable.
pub struct Cursor {
    /// The part of the range that has not been read yet.
    unread: KeyRange,
    pub reverse: bool,
    /// The epoch of the snapshot to read, if any.
    snapshot: Option<u64>,
    /// How many more entries the caller expects to take, if it has said. It limits the read-ahead.
    pub entries_wanted: Option<usize>,
    /// Collects the version of every leaf that is read, if the caller sets it to a list.
    pub leaf_versions: Option<Vec<Version>>,
    page: Page,
    /// How many leaves to read ahead when the caller has set no limit. It starts small and doubles, so that a scan
    /// which is dropped early has read little.
    read_ahead_leaves: usize,
    /// Whether to read leaves whole, free space included. The first wrong prediction sets it, since a cache that
    /// is wrong about one leaf tends to be wrong about many.
    reads_whole_leaves: bool,
}

impl Cursor {
    pub fn new(range: KeyRange, reverse: bool, snapshot: Option<u64>) -> Self {
        Self {
            unread: range,
            reverse,
            snapshot,
            entries_wanted: None,
            leaf_versions: None,
            page: Page::default(),
            read_ahead_leaves: 2,
            reads_whole_leaves: false,
        }
    }

    /// Moves to the next entry of the current page, with no I/O. False if the page has no more.
    #[inline]
    pub fn step(&mut self) -> bool {
        let has_next = self.page.step();
        self.entries_wanted = self.entries_wanted.map(|wanted| wanted.saturating_sub(usize::from(has_next)));
        has_next
    }

    /// Moves to the next entry, reading pages as needed. False at the end of the range.
    #[boxed]
    pub async fn advance<'c>(&'c mut self, tree: Tree<'c>) -> Result<bool> {
        while !self.step() {
            if self.unread.is_empty() {
                return Ok(false);
            }
            // A page that failed part-way may still have entries, which are used before it is tried again.
            match self.read_page(tree).await {
                Ok(()) => tree.request.deadline.renew(),
                Err(error) => tree.request.backoff(error).await?,
            }
        }
        Ok(true)
    }

    /// The current entry.
    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        self.page.entry()
    }

    /// Whether the current entry's bytes are its value, with nothing to decode.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.entry().stored.form == Form::PLAIN
    }

    /// The point in the key space that the next leaf must cover.
    fn target(&self) -> Target<'_> {
        match (self.reverse, &self.unread.end) {
            (false, _) => Target::Key(&self.unread.start),
            (true, Some(end)) => Target::Before(end),
            (true, None) => Target::End,
        }
    }

    fn is_satisfied_by(&self, entries: usize) -> bool {
        self.entries_wanted.is_some_and(|wanted| (1..=entries).contains(&wanted))
    }

    /// Each leaf is added to the page whole or not at all, so this may fail or be cancelled at any point.
    async fn read_page(&mut self, tree: Tree<'_>) -> Result<()> {
        let request = &tree.request;
        self.page.clear();
        let mut leaves = NextLeaves::new();
        if !self.predict_from_cache(tree, &mut leaves) {
            self.predict_from_fetched_parent(tree, &mut leaves).await?;
        }
        self.read_ahead_leaves = (2 * self.read_ahead_leaves).min(LEAVES_PER_PAGE_MAX);
        let session = request.session(leaves[0].leaf.server()).await?;
        // Where a round trip is cheap, each leaf is read only once it is needed.
        let (per_batch, role) =
            if request.cluster.prefers_batching { (leaves.len(), Role::Scan) } else { (1, Role::Leaf) };
        for (number, group) in leaves.chunks(per_batch).enumerate() {
            let mut batch = request.buffer(role)?;
            for (index, predicted) in group.iter().enumerate() {
                predicted.push_reads(tree.geometry(), &mut batch, index * NODE_BYTES);
            }
            let mut position = self.page.add_buffer(request.round_trip(&session, batch).await?);
            for predicted in group {
                // The range may start at the very end of the first leaf, so that one is never taken to be the last.
                let is_last = number > 0
                    && self.is_satisfied_by(self.page.entry_count() + predicted.expected_entries());
                let next = leaves.get((number + 1) * per_batch).filter(|_| !is_last);
                let prefetch = next.map(|next| LeafPrefetch::new(&*session.link, tree.geometry(), next));
                if !self.validate(tree, predicted, position, prefetch) {
                    return self.add_leaf_by_search(tree).await;
                }
                self.add_leaf(tree, &session, position, predicted.leaf).await?;
                if self.unread.is_empty() || self.is_satisfied_by(self.page.entry_count()) {
                    return Ok(());
                }
                position.index += 1;
            }
        }
        Ok(())
    }

    /// Whether the bytes that were read for `predicted` are a valid leaf that covers the target.
    fn validate(
        &self,
        tree: Tree<'_>,
        predicted: &ReadAhead,
        position: LeafPosition,
        mut prefetch: Option<LeafPrefetch<'_>>,
    ) -> bool {
        let on_progress = |bytes| prefetch.iter_mut().for_each(|prefetch| prefetch.advance(bytes));
        let is_next = |Header { shape, .. }: &Header<'_>| {
            shape.height == 0 && shape.offer.is_none() && shape.covers(self.target())
        };
        match &Node::parse_with_progress(self.page.leaf_bytes(position), predicted.leaf, on_progress) {
            Ok(Node { header, .. }) if is_next(header) => predicted.refresh_cache(tree.cache(), header),
            _ => return false,
        }
        true
    }

    /// Recovers from a wrong prediction with an ordinary search, which also corrects the cache.
    #[boxed]
    async fn add_leaf_by_search<'c>(&'c mut self, tree: Tree<'c>) -> Result<()> {
        self.reads_whole_leaves = true;
        let found = node::read_leaf(&tree, self.target()).await?;
        let position = self.page.add_buffer(found.batch);
        self.add_leaf(tree, &found.session, position, found.node).await
    }

    /// False if the cache has no parent that covers the target.
    fn predict_from_cache(&self, tree: Tree<'_>, leaves: &mut NextLeaves) -> bool {
        let (inner_nodes, target) = (tree.cache().inner_nodes(), self.target());
        let Some(parent) = inner_nodes.parent_of_leaf(tree.root(), target) else { return false };
        // Comparing the parent's fences costs CPU cache misses, and only its last child can lie past them.
        let is_covered = |&first: &usize| first + 1 < parent.children() || parent.shape().covers(target);
        let first = parent.find_with_prefetch(target, prefetch_value).filter(is_covered);
        first.map(|first| self.predict_from(tree, parent, first, leaves)).is_some()
    }

    #[boxed]
    async fn predict_from_fetched_parent<'c>(
        &'c self,
        tree: Tree<'c>,
        leaves: &'c mut NextLeaves,
    ) -> Result<()> {
        let target = self.target();
        let parent = match load_root(&tree).await? {
            root if root.height <= 1 => Some(root),
            _ => load_covering_inner(&tree, 1, target, Role::Level(1)).await?,
        };
        match parent.as_ref().and_then(|parent| Some((parent, parent.find(target)?))) {
            Some((parent, first)) => self.predict_from(tree, parent, first, leaves),
            None => {
                let leaf = Search::for_leaf(&tree, target).await?.candidate;
                leaves.push(ReadAhead { leaf, block: 0, occupancy: None });
            }
        }
        Ok(())
    }

    /// Lists the children of `parent` from index `first` on, for as long as they are needed and on one server.
    fn predict_from(&self, tree: Tree<'_>, parent: &Inner, first: usize, leaves: &mut NextLeaves) {
        let (directories, server) = (&tree.cache().directories, parent.child(first).server());
        let after = |index: usize| if self.reverse { index.checked_sub(1) } else { Some(index + 1) };
        let indices = successors(Some(first), |&index| after(index).filter(|&next| next < parent.children()));
        indices.clone().take(3).for_each(|index| directories.prefetch(parent.bookmark(index)));
        if let Some(session) = &*tree.request.cluster.latest_session(server) {
            LeafPrefetch::likely_parts(&*session.link, tree.geometry(), parent.child(first));
        }
        let is_unbounded =
            if self.reverse { self.unread.start.is_empty() } else { self.unread.end.is_none() };
        let is_in_range =
            |index| is_unbounded || self.unread.contains(parent.separator(index + usize::from(self.reverse)));
        let most = if self.entries_wanted.is_some() { LEAVES_PER_PAGE_MAX } else { self.read_ahead_leaves };
        let mut entries = 0;
        for index in indices.take(most) {
            let (leaf, bookmark) = (parent.child(index), parent.bookmark(index));
            if index != first && (leaf.server() != server || !is_in_range(index)) {
                break;
            }
            let occupancy = directories.occupancy(leaf, bookmark);
            let mut predicted = ReadAhead { leaf, occupancy, block: bookmark.get() };
            // The range may start at the very end of the first leaf, so its entries are not counted on.
            entries += if index == first { 0 } else { predicted.expected_entries() };
            predicted.occupancy.take_if(|_| self.reads_whole_leaves);
            leaves.push(predicted);
            if self.entries_wanted.is_some_and(|wanted| entries >= wanted) {
                break;
            }
        }
    }

    /// Adds the entries of a valid leaf that covers the target, and moves the unread range past that leaf.
    async fn add_leaf(
        &mut self,
        tree: Tree<'_>,
        session: &Arc<Session>,
        position: LeafPosition,
        leaf: NodeRef,
    ) -> Result<()> {
        let Header { shape, stamp, .. } = self.page.leaf(position, leaf).header;
        let old_version = match self.snapshot {
            Some(epoch) => read_old_version(&tree, &shape, epoch).await?,
            None => tree.request.await_reportable(session, stamp).await.map(|()| None)?,
        };
        self.leaf_versions.iter_mut().for_each(|versions| versions.push(Version::new(session, stamp)));
        if let Some(old) = old_version {
            // An old version may be from before a split, and so cover more keys than the leaf does now.
            let end = shape.right.map(|right| right.fence.to_vec());
            let range = KeyRange { start: shape.low.to_vec(), end }.intersect(self.unread.clone());
            let old_position = self.page.add_buffer(old.batch);
            self.page.add_entries(old_position, old.node, &range, self.reverse);
        } else {
            self.page.add_entries(position, leaf, &self.unread, self.reverse);
        }
        let shape = self.page.leaf(position, leaf).header.shape;
        match (self.reverse, shape.right) {
            (false, Some(right)) => right.fence.clone_into(&mut self.unread.start),
            // That was the last leaf, and a range that ends at the empty key is empty.
            (false, None) => self.unread.end = Some(Vec::new()),
            (true, _) => shape.low.clone_into(self.unread.end.get_or_insert_default()),
        }
        Ok(())
    }
}
