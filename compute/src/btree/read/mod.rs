//! Reading keys. Readers take no locks.
//!
//! A writer invalidates a key's old entry before it writes the new one, and each entry's checksum is bound to its
//! address and to its leaf's generation. So an entry that validates is the key's current one, however it was found,
//! and a lookup with a warm cache is one READ.
//!
//! Proving that a key is absent takes more: a fresh header with no slot for the key's fingerprint, or else a valid
//! copy of the whole leaf.
//!
//! [`Tree::lookup`] always gives an answer. [`fast_path`] is its first step alone, for callers that count
//! nanoseconds. Scans are in [`cursor`].

mod cursor;
mod fast_path;
mod page;
mod read_ahead;

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, ErrorKind, Mark, Result};
use farleaf_fabric::Role;
use farleaf_layout::{Entry, NodeRef, ServerId, Slot, Stamp, Stored, Target, Unreadable};

pub use self::cursor::Cursor;
pub use self::fast_path::{entry_among_candidates, locate_in_cache, push_entry_reads};
use super::Tree;
use super::lock::await_current_holder;
use super::node::{self, NodeBuffer, cached_slots};
use super::search::Search;
use crate::cache::slots_matching;
use crate::remote::{Request, Session};

/// How much of a header is read when its size is not cached: enough for a leaf of 100-byte values.
const UNCACHED_HEADER_BYTES: usize = 448;

/// Tells one write of a key from another. An absent key has its leaf's version. Splits change versions too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    server: ServerId,
    /// Which run of the server. A stamp that a crash has undone is used again in the next run.
    incarnation: u64,
    stamp: Stamp,
}

impl Version {
    fn new(session: &Session, stamp: Stamp) -> Self {
        Self { server: session.server, incarnation: session.id.incarnation, stamp }
    }

    /// Waits until no crash can undo the write that made this version.
    pub(crate) async fn await_durable(self, request: Request<'_>) -> Result<()> {
        let session = request.session(self.server).await?;
        if session.id.incarnation != self.incarnation {
            return Err(
                ErrorKind::Conflict.because(format_args!("{} has restarted; read again", self.server))
            );
        }
        request.await_durable(&session, self.stamp).await
    }
}

/// The result of a lookup: the key's entry, or proof that it has none. It may not be durable yet.
pub struct Lookup {
    buffer: NodeBuffer,
    /// The log record that wrote the entry, or that last changed the leaf if there is no entry.
    pub stamp: Stamp,
    slot: Option<Slot>,
}

impl Lookup {
    /// What the key holds. `None` if it is absent.
    #[inline]
    pub fn stored(&self) -> Option<Stored<'_>> {
        Entry::parse_unchecked(self.buffer.batch.bytes(), self.slot?).map(|entry| entry.stored)
    }

    /// The session with the server that has the leaf.
    #[inline]
    pub fn session(&self) -> &Arc<Session> {
        &self.buffer.session
    }

    pub fn leaf(&self) -> NodeRef {
        self.buffer.node
    }

    pub fn version(&self) -> Version {
        Version::new(self.session(), self.stamp)
    }

    /// Looks `key` up in a leaf that has been validated whole.
    pub(super) fn in_whole_leaf(buffer: NodeBuffer, key: &[u8]) -> Self {
        let leaf = buffer.validated();
        let (slot, stamp) =
            leaf.find(key).map_or((None, leaf.header.stamp), |entry| (Some(entry.slot), entry.stamp));
        Self { buffer, stamp, slot }
    }

    /// Reads the entries in `slots`, and returns the one that is valid and has `key`, if any.
    async fn read_slots(
        tree: &Tree<'_>,
        mut buffer: NodeBuffer,
        slots: &[Slot],
        key: &[u8],
    ) -> Result<Option<Self>> {
        buffer.push_reads(slots.iter().map(|slot| slot.range()));
        let buffer = buffer.fetch(tree).await?;
        let parse = |&slot| match Bug::NoChecksum.is_on() {
            true => Entry::parse_unchecked(buffer.batch.bytes(), slot),
            false => Entry::parse(buffer.batch.bytes(), buffer.node, slot),
        };
        // A root that was cached as a leaf may have become an inner node, whose entries are child pointers.
        let is_value = |entry: &Entry<'_>| entry.stored.child().is_none();
        let found = slots.iter().filter_map(parse).filter(is_value).find(|entry| entry.key == key);
        let found = found.map(|entry| (entry.slot, entry.stamp));
        Ok(found.map(|(slot, stamp)| Self { buffer, stamp, slot: Some(slot) }))
    }
}

impl Tree<'_> {
    /// What the tree holds for `key`.
    pub async fn lookup(&self, key: &[u8]) -> Result<Lookup> {
        let search = Search::for_leaf(self, Target::Key(key)).await?;
        let cached = cached_slots(self, search.candidate, &[self.geometry().fingerprint(key)]);
        if let Some((slots, _)) = cached.as_ref().filter(|(slots, _)| !slots.is_empty()) {
            let buffer = NodeBuffer::empty(self, search.candidate, Role::Leaf).await?;
            if let Some(found) = Lookup::read_slots(self, buffer, slots, key).await? {
                return Ok(found);
            }
        }
        let header_bytes =
            cached.map_or(UNCACHED_HEADER_BYTES.min(self.geometry().node_bytes), |(_, bytes)| bytes);
        lookup_through_header(self, search, key, header_bytes).await
    }

    /// Waits until any writer that has locked the leaf of `found` is done, so that a new lookup sees its changes.
    pub async fn await_current_writer(&self, found: &Lookup) -> Result<()> {
        await_current_holder(&self.request, found.session(), found.leaf()).await
    }

    /// The leaf that the cache gives for `key`. It may be out of date.
    pub fn cached_leaf(&self, key: &[u8]) -> Option<NodeRef> {
        self.cache().route(self.root(), 0, Target::Key(key)).map(|(leaf, _)| leaf)
    }

    /// A session with the server that most likely has the leaf of `key`.
    pub async fn likely_server(&self, key: &[u8]) -> Result<Arc<Session>> {
        let search = Search::for_leaf(self, Target::Key(key)).await?;
        self.request.session(search.candidate.server()).await
    }
}

/// Reads the leaf's header, which also refreshes the cache, and then the entries that it names for `key`.
#[boxed]
async fn lookup_through_header<'c>(
    tree: &'c Tree<'c>,
    mut search: Search<'c>,
    key: &[u8],
    mut header_bytes: usize,
) -> Result<Lookup> {
    let (buffer, slots, stamp) = loop {
        let mut buffer = NodeBuffer::empty(tree, search.candidate, Role::Leaf).await?;
        buffer.push_reads(Some(0..header_bytes));
        let buffer = buffer.fetch(tree).await?;
        let parsed = buffer.parse_header(header_bytes);
        if let Err(Unreadable::Short(bytes)) = parsed {
            header_bytes = bytes;
            continue;
        }
        match search.check_header(parsed) {
            Ok(header) => {
                tree.cache().directories.update_from(&header);
                let slots = slots_matching(header.slots(), &[tree.geometry().fingerprint(key)]);
                let stamp = header.stamp;
                break (buffer, slots, stamp);
            }
            Err(miss) => search.advance(miss, Some(&buffer.session)).await?,
        };
    };
    if slots.is_empty() {
        return Ok(Lookup { buffer, stamp, slot: None });
    }
    if let Some(found) = Lookup::read_slots(tree, buffer, &slots, key).await? {
        return Ok(found);
    }
    // Those entries belong to other keys with the same fingerprint, or have changed since the header was read.
    // Only the whole leaf can tell which.
    Mark::FingerprintCollision.hit();
    let leaf = node::read_found_by(tree, search).await?.expect("every tree has a leaf");
    Ok(Lookup::in_whole_leaf(leaf, key))
}
