//! Reading a node into a local buffer without locking it.
//!
//! A READ is not atomic, so it can race a writer and return a mix of old and new words: a *torn* read. Checksums
//! expose that, and the reader tries again.

use std::ops::Range;
use std::sync::Arc;

use farleaf_common::{Bug, Error, ErrorKind, Result};
use farleaf_fabric::{Batch, Role, Verb};
use farleaf_layout::{Geometry, Header, Node, NodeRef, Target, Unreadable, word_at};

use super::Tree;
use super::lock::pause_after_torn_read;
use super::search::Search;
use crate::cache::{Slots, has_any_fingerprint};
use crate::remote::Session;

/// A local copy of all or part of a node. Each part lies at the offset that it has in the node.
pub struct NodeBuffer {
    pub session: Arc<Session>,
    pub node: NodeRef,
    pub batch: Batch,
}

impl NodeBuffer {
    /// A buffer for `node`, with nothing read yet.
    pub(super) async fn empty(tree: &Tree<'_>, node: NodeRef, role: Role) -> Result<Self> {
        let session = tree.request.session(node.server()).await?;
        Ok(Self { session, node, batch: tree.request.buffer(role)? })
    }

    /// Adds READs of these byte ranges of the node to the batch.
    #[inline]
    pub(super) fn push_reads(&mut self, parts: impl IntoIterator<Item = Range<usize>>) {
        for part in parts {
            let remote = self.node.offset() + part.start as u64;
            self.batch.push(Verb::Read { remote, local: part.start, len: part.len() });
        }
    }

    /// Runs the batch: one round trip.
    pub(super) async fn fetch(self, tree: &Tree<'_>) -> Result<Self> {
        let Self { session, node, batch } = self;
        Ok(Self { batch: tree.request.round_trip(&session, batch).await?, session, node })
    }

    /// Validates the whole node.
    pub fn parse(&self) -> Result<Node<'_>, Unreadable> {
        Node::parse(self.batch.bytes(), self.expected_node())
    }

    /// Validates the header, of which the first `bytes` were read.
    pub fn parse_header(&self, bytes: usize) -> Result<Header<'_>, Unreadable> {
        Header::parse(&self.batch.bytes()[..bytes], self.expected_node())
    }

    /// The node, without validating it again. [`Self::parse`] must have accepted it, or
    /// [`Self::parse_header`] if only the header is used.
    #[inline]
    pub fn validated(&self) -> Node<'_> {
        Node::parse_unchecked(self.batch.bytes(), self.expected_node()).expect("the node was validated")
    }

    #[inline]
    fn expected_node(&self) -> NodeRef {
        match word_at(self.batch.bytes(), 0) {
            generation @ 1.. if Bug::NoGenerationCheck.is_on() => NodeRef { generation, ..self.node },
            _ => self.node,
        }
    }
}

/// All the bytes at a node's address, not yet validated.
pub async fn read_unvalidated(tree: &Tree<'_>, node: NodeRef, role: Role) -> Result<NodeBuffer> {
    let mut buffer = NodeBuffer::empty(tree, node, role).await?;
    buffer.push_reads(Some(0..tree.geometry().node_bytes));
    buffer.fetch(tree).await
}

/// A valid copy of one particular node. `None` if it has been freed.
pub async fn read(tree: &Tree<'_>, node: NodeRef) -> Result<Option<NodeBuffer>> {
    loop {
        let buffer = read_unvalidated(tree, node, Role::Verify).await?;
        match buffer.parse().map(drop) {
            Ok(()) => return Ok(Some(buffer)),
            Err(Unreadable::Gone) => return Ok(None),
            Err(_) => pause_after_torn_read(&tree.request, node).await?,
        }
    }
}

/// A valid copy of the node at `height` that covers `target`. `None` if the tree is not that tall.
pub async fn read_covering(tree: &Tree<'_>, height: u8, target: Target<'_>) -> Result<Option<NodeBuffer>> {
    match Search::start(tree, height, target).await? {
        Some(search) => read_found_by(tree, search).await,
        None => Ok(None),
    }
}

/// A valid copy of the leaf that covers `target`.
pub(super) async fn read_leaf(tree: &Tree<'_>, target: Target<'_>) -> Result<NodeBuffer> {
    Ok(read_covering(tree, 0, target).await?.expect("every tree has a leaf"))
}

/// Reads the candidates of `search` until one is the node that it looks for.
pub(super) async fn read_found_by(tree: &Tree<'_>, mut search: Search<'_>) -> Result<Option<NodeBuffer>> {
    loop {
        let buffer = read_unvalidated(tree, search.candidate, Role::Leaf).await?;
        match search.check_header(buffer.parse().map(|node| node.header)) {
            Ok(header) => {
                tree.cache().directories.update_from(&header);
                return Ok(Some(buffer));
            }
            Err(miss) => {
                if !search.advance(miss, Some(&buffer.session)).await? {
                    return Ok(None);
                }
            }
        }
    }
}

/// How much to read so as to get a whole header whose size was last known to be `cached_bytes`. The margin
/// covers a few inserts by other clients.
#[inline]
pub(super) fn header_bytes_to_read(geometry: &Geometry, cached_bytes: usize) -> usize {
    (cached_bytes + 24).min(geometry.node_bytes)
}

/// The cached slots of `leaf` that have one of these fingerprints, and how much to read to get its header.
#[inline]
pub(super) fn cached_slots(tree: &Tree<'_>, leaf: NodeRef, fingerprints: &[u16]) -> Option<(Slots, usize)> {
    let mut slots = Slots::new();
    let header_bytes = tree.cache().directories.for_each_slot(leaf, |slot| {
        if has_any_fingerprint(slot, fingerprints) {
            slots.push(slot);
        }
    })?;
    Some((slots, header_bytes_to_read(tree.geometry(), header_bytes)))
}

/// The error for a bad checksum under a node's lock. Nobody else writes a locked node, so the read was not torn.
pub(super) fn corrupt_under_lock(node: NodeRef) -> Error {
    ErrorKind::Corrupt.because(format_args!(
        "node {:?} fails its checksum under its lock; run `farleaf check`",
        node.address
    ))
}
