//! Walking the entries of a range, a page of leaves at a time.
//!
//! The cached parent names the next few leaves, and one batch reads them. Each is whole as of one moment,
//! and is used only if it covers the place where the last one ended. So keys come in order and once, and
//! a key that is there throughout is not missed, whatever the cache said.

use std::iter::successors;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_fabric::{Role, prefetch_value};
use farleaf_layout::{Entry, Form, Header, Inner, NODE_BYTES, Node, NodeRef, Target};
use smallvec::SmallVec;

use super::guess::{Guess, Prefetch};
use super::page::{Page, Place};
use super::read::Version;
use crate::KeyRange;
use crate::op::Op;
use crate::session::Session;

const LEAVES_PER_PAGE_MAX: usize = Role::Scan.bytes() / NODE_BYTES;

type Guesses = SmallVec<[Guess; 4]>;

pub struct Cursor {
    /// What has not been read yet.
    rest: KeyRange,
    pub reverse: bool,
    /// The snapshot to read, if any.
    as_of: Option<u64>,
    /// How many more entries the caller expects to take, if it has said.
    pub wanted: Option<usize>,
    /// The version of every leaf that was read, if the caller sets this to a list.
    pub versions: Option<Vec<Version>>,
    page: Page,
    /// Doubles, so that a scan which is dropped early has read little.
    unbounded_leaves: usize,
    /// Set by the first wrong guess, since a cache that is wrong about one leaf is wrong about many.
    reads_whole_leaves: bool,
}

impl Cursor {
    pub fn new(span: KeyRange, reverse: bool, as_of: Option<u64>) -> Self {
        Self {
            rest: span,
            reverse,
            as_of,
            wanted: None,
            versions: None,
            page: Page::default(),
            unbounded_leaves: 2,
            reads_whole_leaves: false,
        }
    }

    /// Moves to the next entry of the page. False if there is none.
    #[inline]
    pub fn step(&mut self) -> bool {
        let has_next = self.page.step();
        self.wanted = self.wanted.map(|wanted| wanted.saturating_sub(usize::from(has_next)));
        has_next
    }

    /// Moves to the next entry. False at the end.
    #[boxed]
    pub async fn advance<'c>(&'c mut self, op: Op<'c>) -> Result<bool> {
        while !self.step() {
            if self.rest.is_empty() {
                return Ok(false);
            }
            // A page that failed part-way may have entries all the same.
            match self.turn_page(op).await {
                Ok(()) => op.deadline.renew(),
                Err(error) => op.endure(error).await?,
            }
        }
        Ok(true)
    }

    /// The entry that the cursor has moved to.
    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        self.page.entry()
    }

    /// Whether that entry's bytes are its value.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.entry().stored.form == Form::PLAIN
    }

    fn target(&self) -> Target<'_> {
        match (self.reverse, &self.rest.end) {
            (false, _) => Target::Key(&self.rest.start),
            (true, Some(end)) => Target::Before(end),
            (true, None) => Target::End,
        }
    }

    fn is_satisfied_by(&self, entries: usize) -> bool {
        self.wanted.is_some_and(|wanted| (1..=entries).contains(&wanted))
    }

    /// Each leaf is taken whole or not at all, so this may fail or be dropped at any point.
    async fn turn_page(&mut self, op: Op<'_>) -> Result<()> {
        self.page.clear();
        let mut guesses = Guesses::new();
        if !self.guess_from_cache(op, &mut guesses) {
            self.guess_afresh(op, &mut guesses).await?;
        }
        self.unbounded_leaves = (2 * self.unbounded_leaves).min(LEAVES_PER_PAGE_MAX);
        let session = op.session(guesses[0].leaf.server()).await?;
        // Where a round trip is cheap, a leaf is read only once it is needed.
        let (together, role) = if op.cluster.gathers { (guesses.len(), Role::Scan) } else { (1, Role::Leaf) };
        for (number, group) in guesses.chunks(together).enumerate() {
            let mut batch = op.buffer(role)?;
            for (index, guess) in group.iter().enumerate() {
                guess.want(op.geometry(), &mut batch, index * NODE_BYTES);
            }
            let mut place = self.page.keep(op.run(&session, batch).await?);
            for guess in group {
                // The first leaf may give nothing.
                let is_last = number > 0 && self.is_satisfied_by(self.page.entries() + guess.entries());
                let next = guesses.get((number + 1) * together).filter(|_| !is_last);
                let prefetch = next.map(|next| Prefetch::new(&*session.link, op.geometry(), next));
                if !self.is_right(op, guess, place, prefetch) {
                    return self.take_searched_leaf(op).await;
                }
                self.take_leaf(op, &session, place, guess.leaf).await?;
                if self.rest.is_empty() || self.is_satisfied_by(self.page.entries()) {
                    return Ok(());
                }
                place.leaf += 1;
            }
        }
        Ok(())
    }

    /// Whether what was read for `guess` is a valid leaf that covers the cursor's place.
    fn is_right(&self, op: Op<'_>, guess: &Guess, place: Place, mut next: Option<Prefetch<'_>>) -> bool {
        let progress = |bytes| next.iter_mut().for_each(|next| next.advance(bytes));
        let is_it = |Header { shape, .. }: &Header<'_>| {
            shape.height == 0 && shape.offer.is_none() && shape.covers(self.target())
        };
        match &Node::parse_with_progress(self.page.bytes(place), guess.leaf, progress) {
            Ok(Node { header, .. }) if is_it(header) => guess.correct(&op.cluster.cache, header),
            _ => return false,
        }
        true
    }

    /// The search sets the cache right.
    #[boxed]
    async fn take_searched_leaf<'c>(&'c mut self, op: Op<'c>) -> Result<()> {
        self.reads_whole_leaves = true;
        let found = op.read_leaf(self.target()).await?;
        let place = self.page.keep(found.batch);
        self.take_leaf(op, &found.session, place, found.node).await
    }

    /// False if the cache has no parent that covers the cursor's place.
    fn guess_from_cache(&self, op: Op<'_>, guesses: &mut Guesses) -> bool {
        let (routes, target) = (op.cluster.cache.routes(), self.target());
        let Some(parent) = routes.parent_of(op.tree.root, target) else { return false };
        // Looking at the fences would cost misses of the CPU's cache, and only the last child needs it.
        let is_covered = |&first: &usize| first + 1 < parent.children() || parent.shape().covers(target);
        let first = parent.find_with_prefetch(target, prefetch_value).filter(is_covered);
        first.map(|first| self.guess_from(op, parent, first, guesses)).is_some()
    }

    #[boxed]
    async fn guess_afresh<'c>(&'c self, op: Op<'c>, guesses: &'c mut Guesses) -> Result<()> {
        let target = self.target();
        let parent = match op.root().await? {
            root if root.height <= 1 => Some(root),
            _ => op.covering_inner(1, target, Role::Level(1)).await?,
        };
        match parent.as_ref().and_then(|parent| Some((parent, parent.find(target)?))) {
            Some((parent, first)) => self.guess_from(op, parent, first, guesses),
            None => guesses.push(Guess { leaf: op.search_leaf(target).await?.node, block: 0, fill: None }),
        }
        Ok(())
    }

    /// The leaves from child `first` on, as far as they are needed and on one server.
    fn guess_from(&self, op: Op<'_>, parent: &Inner, first: usize, guesses: &mut Guesses) {
        let (directories, server) = (&op.cluster.cache.directories, parent.child(first).server());
        let after = |index: usize| if self.reverse { index.checked_sub(1) } else { Some(index + 1) };
        let indices = successors(Some(first), |&index| after(index).filter(|&next| next < parent.children()));
        indices.clone().take(3).for_each(|index| directories.prefetch(parent.bookmark(index)));
        if let Some(session) = &*op.cluster.last_session(server) {
            Prefetch::blindly(&*session.link, op.geometry(), parent.child(first));
        }
        let is_endless = if self.reverse { self.rest.start.is_empty() } else { self.rest.end.is_none() };
        let is_in_range =
            |index| is_endless || self.rest.contains(parent.separator(index + usize::from(self.reverse)));
        let most = if self.wanted.is_some() { LEAVES_PER_PAGE_MAX } else { self.unbounded_leaves };
        let mut entries = 0;
        for index in indices.take(most) {
            let (leaf, bookmark) = (parent.child(index), parent.bookmark(index));
            if index != first && (leaf.server() != server || !is_in_range(index)) {
                break;
            }
            let mut guess = Guess { leaf, fill: directories.fill(leaf, bookmark), block: bookmark.get() };
            // The first leaf may give nothing, so it does not count towards what is wanted.
            entries += if index == first { 0 } else { guess.entries() };
            guess.fill.take_if(|_| self.reads_whole_leaves);
            guesses.push(guess);
            if self.wanted.is_some_and(|wanted| entries >= wanted) {
                break;
            }
        }
    }

    /// Adds the wanted entries of a valid leaf that covers the cursor's place, and moves past it.
    async fn take_leaf(
        &mut self,
        op: Op<'_>,
        session: &Arc<Session>,
        place: Place,
        leaf: NodeRef,
    ) -> Result<()> {
        let Header { shape, stamp, .. } = self.page.leaf(place, leaf).header;
        let past = match self.as_of {
            Some(epoch) => op.read_past(&shape, epoch).await?,
            None => op.await_safe_to_tell(session, stamp).await.map(|()| None)?,
        };
        self.versions.iter_mut().for_each(|versions| versions.push(Version::new(session, stamp)));
        if let Some(past) = past {
            // A copy may be from before a split, and cover more keys than the leaf does.
            let end = shape.right.map(|right| right.fence.to_vec());
            let span = KeyRange { start: shape.low.to_vec(), end }.intersect(self.rest.clone());
            let copy = self.page.keep(past.batch);
            self.page.add(copy, past.node, &span, self.reverse);
        } else {
            self.page.add(place, leaf, &self.rest, self.reverse);
        }
        let shape = self.page.leaf(place, leaf).header.shape;
        match (self.reverse, shape.right) {
            (false, Some(right)) => right.fence.clone_into(&mut self.rest.start),
            (false, None) => self.rest.end = Some(Vec::new()),
            (true, _) => shape.low.clone_into(self.rest.end.get_or_insert_default()),
        }
        Ok(())
    }
}
