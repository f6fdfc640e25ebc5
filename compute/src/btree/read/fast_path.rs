//! Fast path for reading keys whose leaf and slot are cached: one READ, with no search and no allocation.
//!
//! It can only find a key, never prove it absent. When it finds nothing, the caller falls back to [`Tree::lookup`].
//!
//! It repeats the first step of that lookup on purpose. On shared memory a round trip is a short copy, and passing
//! results up through nested futures would cost more than the round trip does.

use std::sync::Arc;

use arc_swap::Guard;
use farleaf_common::Bug;
use farleaf_fabric::{Batch, Role, Verb};
use farleaf_layout::{Entry, Form, NodeRef, Slot, Stamp, Stored};
use futures_util::future::join_all;
use smallvec::SmallVec;

use crate::btree::Tree;
use crate::cache::CachedLocation;
use crate::remote::Session;

/// The size of a typical leaf's header.
const HEADER_PREFETCH_BYTES: usize = 320;

/// A borrowed session. Taking it does not touch a reference count that other threads share.
type SessionGuard = Guard<Option<Arc<Session>>>;

/// A key's current entry, found by the fast path. It may not be durable yet.
pub struct CachedLookup {
    session: SessionGuard,
    batch: Batch,
    slot: Slot,
    /// The log record that wrote the entry.
    pub stamp: Stamp,
}

impl CachedLookup {
    #[inline(always)]
    pub fn stored(&self) -> Stored<'_> {
        Entry::parse_unchecked(self.batch.bytes(), self.slot).expect("the entry was validated").stored
    }

    #[inline(always)]
    pub fn session(&self) -> &Arc<Session> {
        self.session.as_ref().expect("the entry was read through it")
    }
}

impl Tree<'_> {
    /// The entry of `key`, if it is where the cache says.
    pub async fn lookup_cached(&self, key: &[u8]) -> Option<CachedLookup> {
        let (location, session) =
            locate_in_cache(self, key, false).filter(|(location, _)| !location.slots.is_empty())?;
        let mut batch = self.request.buffer(Role::Leaf).ok()?;
        push_entry_reads(&mut batch, &location);
        let batch = self.request.round_trip(session.as_ref()?, batch).await.ok()?;
        let Some(Entry { slot, stamp, .. }) = entry_among_candidates(batch.bytes(), &location, key) else {
            // Emptying the cached directory keeps the lookup that follows from reading the same slots again.
            self.cache().directories.insert(location.leaf, location.header_bytes, std::iter::empty());
            return None;
        };
        Some(CachedLookup { session, batch, slot, stamp })
    }

    /// Like [`Self::lookup_cached`] for many keys, with one batch for each server. `found` is called with the index
    /// and entry of each key that is where the cache says.
    pub async fn lookup_many_cached(
        &self,
        keys: &[&[u8]],
        mut found: impl FnMut(usize, &Session, &Entry<'_>),
    ) {
        let mut candidates = Vec::with_capacity(keys.len());
        for_each_candidate(self, keys, |index, leaf, slot| candidates.push((index, leaf, slot)));
        candidates.sort_unstable_by_key(|(_, leaf, _)| leaf.server());
        let mut reads = Vec::new();
        for mut unread in candidates.chunk_by(|first, second| first.1.server() == second.1.server()) {
            while !unread.is_empty()
                && let Ok(mut batch) = self.request.buffer(Role::Scan)
            {
                let mut local = 0;
                for &(_, leaf, slot) in unread {
                    if local + slot.bytes() > Role::Scan.bytes() {
                        break;
                    }
                    push_entry_read(&mut batch, leaf, slot, local);
                    local += slot.bytes();
                }
                let batched;
                (batched, unread) = unread.split_at(batch.verbs().len());
                reads.push(async move {
                    let session = self.request.session(batched[0].1.server()).await?;
                    self.request.round_trip(&session, batch).await.map(|batch| (session, batch, batched))
                });
            }
        }
        // Errors are dropped here. Those keys stay unfound, and the caller's own lookups report the cause.
        for (session, batch, batched) in join_all(reads).await.into_iter().flatten() {
            let mut bytes = batch.bytes();
            for &(index, leaf, slot) in batched {
                let entry =
                    bytes.split_off(..slot.bytes()).and_then(|bytes| Entry::parse_alone(bytes, leaf, slot));
                if let Some(entry) = entry.as_ref().filter(|entry| entry.key == keys[index]) {
                    found(index, &session, entry);
                }
            }
        }
    }

    /// On shared memory, starts to load the entries of `keys` into the CPU's cache.
    pub fn prefetch(&self, keys: &[&[u8]]) {
        for_each_candidate(self, keys, |_, leaf, slot| {
            if let Some(session) = &*self.request.cluster.latest_session(leaf.server()) {
                session.link.prefetch(leaf.offset() + slot.offset() as u64, slot.bytes());
            }
        });
    }
}

/// Where the cache has `key`, and the latest session with that server. The session may have closed, in which case
/// its first batch fails.
#[inline(always)]
pub fn locate_in_cache(
    tree: &Tree<'_>,
    key: &[u8],
    is_write: bool,
) -> Option<(CachedLocation, SessionGuard)> {
    let inner_nodes = tree.cache().inner_nodes();
    let cached = inner_nodes.find_leaf(tree.root(), key)?;
    let (session, offset) = (tree.request.cluster.latest_session(cached.leaf.server()), cached.leaf.offset());
    // On shared memory, touching the leaf now lets its TLB miss overlap the search of the cached directory.
    let Session { link, map, .. } = &**session.as_ref()?;
    link.prefetch(offset, if is_write { HEADER_PREFETCH_BYTES } else { 8 });
    if is_write {
        link.prefetch(map.lock(offset), 8);
    }
    Some((inner_nodes.locate(cached, tree.geometry().fingerprint(key))?, session))
}

/// Adds a READ of each candidate entry, to the offset in the buffer that it has in its leaf.
#[inline(always)]
pub fn push_entry_reads(batch: &mut Batch, location: &CachedLocation) {
    location.slots.iter().for_each(|slot| push_entry_read(batch, location.leaf, slot, slot.offset()));
}

/// The candidate that is a valid leaf entry for `key`, once [`push_entry_reads`] has fetched them into `bytes`.
#[inline(always)]
pub fn entry_among_candidates<'b>(
    bytes: &'b [u8],
    location: &CachedLocation,
    key: &[u8],
) -> Option<Entry<'b>> {
    for slot in location.slots.iter() {
        let entry = match Bug::NoChecksum.is_on() {
            true => Entry::parse_unchecked(bytes, slot),
            false => Entry::parse(bytes, location.leaf, slot),
        };
        if entry.as_ref().is_some_and(|entry| entry.key == key && entry.stored.form != Form::CHILD) {
            return entry;
        }
    }
    None
}

#[inline]
fn push_entry_read(batch: &mut Batch, leaf: NodeRef, slot: Slot, local: usize) {
    batch.push(Verb::Read { remote: leaf.offset() + slot.offset() as u64, local, len: slot.bytes() });
}

/// Calls `visit` with a key's index for every cached slot that may hold that key.
fn for_each_candidate(tree: &Tree<'_>, keys: &[&[u8]], mut visit: impl FnMut(usize, NodeRef, Slot)) {
    let inner_nodes = tree.cache().inner_nodes();
    // All leaves are found before any directory is searched, so that the CPU's cache misses overlap.
    let leaves: SmallVec<[_; 32]> = keys.iter().map(|key| inner_nodes.find_leaf(tree.root(), key)).collect();
    for (index, (&leaf, key)) in leaves.iter().zip(keys).enumerate() {
        let location = leaf.and_then(|leaf| inner_nodes.locate(leaf, tree.geometry().fingerprint(key)));
        if let Some(location) = location {
            location.slots.iter().for_each(|slot| visit(index, location.leaf, slot));
        }
    }
}
