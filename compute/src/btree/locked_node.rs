//! Locking a node and reading it in one round trip: `[CAS lock, READ epochs, READ header, READ entries]`.
//!
//! The READs follow the CAS on the same link, so if the CAS succeeded they saw a node that nobody else is writing.
//! The cache says which entries to read. If it was wrong, a second round trip reads the whole node.

use std::ops::Range;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{EPOCH_BYTES, Epochs, Header, NodeRef, RecordWriter, Slot, Target, Unreadable, word_at};
use smallvec::SmallVec;

use super::Tree;
use super::lock::{NodeLock, epochs_if_writable, pause_for_busy_lock};
use super::node::{NodeBuffer, cached_slots, corrupt_under_lock, header_bytes_to_read};
use super::search::{Miss, Search};
use crate::cache::{CachedLeaf, InnerNodes, Slots, slots_matching};
use crate::remote::Session;

/// What to read of a node along with its header.
#[derive(Clone, Copy)]
pub enum ReadScope<'a> {
    WholeNode,
    /// The entries whose keys have these fingerprints.
    Entries(&'a [u16]),
}

/// A locked node, with its validated header and the entries that were asked for.
pub struct LockedNode<'a> {
    pub lock: NodeLock<'a>,
    pub buffer: NodeBuffer,
    /// The server's snapshot epochs, as read under the lock.
    pub epochs: Epochs,
    is_fully_read: bool,
}

impl LockedNode<'_> {
    #[inline]
    pub fn header(&self) -> Header<'_> {
        self.buffer.validated().header
    }

    #[inline]
    pub fn node(&self) -> NodeRef {
        self.buffer.node
    }

    #[inline]
    pub fn session(&self) -> &Arc<Session> {
        &self.buffer.session
    }

    /// Starts this node's part of a log record, which will release the lock.
    #[inline]
    pub fn hand_to_record(&self, record: &mut RecordWriter<'_>) {
        self.lock.hand_to_record(record, self.header().stamp);
    }

    /// Reads the whole node, unless that has been done.
    #[boxed]
    pub async fn read_fully(&mut self, tree: &Tree<'_>) -> Result<()> {
        if !self.is_fully_read {
            let batch = tree.request.buffer(Role::Verify)?;
            let mut whole = NodeBuffer { batch, session: self.session().clone(), node: self.node() };
            whole.push_reads(Some(0..tree.geometry().node_bytes));
            self.buffer = whole.fetch(tree).await?;
            self.validate_fully(tree)?;
        }
        Ok(())
    }

    fn validate_fully(&mut self, tree: &Tree<'_>) -> Result<()> {
        let node = self.buffer.parse().map_err(|_| corrupt_under_lock(self.node()))?;
        tree.cache().directories.update_from(&node.header);
        self.is_fully_read = true;
        Ok(())
    }
}

/// Why a node was not locked.
pub enum LockFailure {
    /// Somebody else has the lock, or a snapshot is being opened.
    Busy,
    /// The node has been freed.
    Gone,
}

/// One attempt to lock `node` and read `scope` of it.
pub async fn try_lock_and_read<'a>(
    tree: &Tree<'a>,
    node: NodeRef,
    scope: ReadScope<'_>,
    role: Role,
) -> Result<Result<LockedNode<'a>, LockFailure>> {
    let (request, node_bytes) = (&tree.request, tree.geometry().node_bytes);
    let mut buffer = NodeBuffer::empty(tree, node, role).await?;
    buffer.session.ensure_writable()?;
    request.await_ring_space(&buffer.session, tree.geometry().record_bytes_max()).await?;
    let cached = match scope {
        ReadScope::Entries(fingerprints) => cached_slots(tree, node, fingerprints),
        ReadScope::WholeNode => None,
    };
    // A write to a parent usually adds a key that it does not have, and for that its header is enough.
    let is_parent_write = role == Role::Parent && matches!(scope, ReadScope::Entries(_));
    let uncached_bytes = if is_parent_write { inner_header_bytes(node_bytes) } else { node_bytes };
    let (slots, header_bytes) = cached.unwrap_or((Slots::new(), uncached_bytes));
    let mut lock = NodeLock::push_cas_and_epochs(request, &buffer.session, node, &mut buffer.batch);
    buffer.push_reads(parts_to_read(header_bytes, &slots));

    buffer.batch = request.round_trip(&buffer.session, buffer.batch).await?;
    let Some(epochs) = lock.complete_cas_and_epochs(&buffer.batch) else { return Ok(Err(LockFailure::Busy)) };
    let has_enough = match (buffer.parse_header(header_bytes), scope) {
        (Err(Unreadable::Gone), _) => return Ok(Err(LockFailure::Gone)),
        (Ok(header), ReadScope::Entries(fingerprints)) if header_bytes < node_bytes => {
            tree.cache().directories.update_from(&header);
            has_every_match(&header, fingerprints, &slots)
        }
        _ => false,
    };
    let mut locked = LockedNode { lock, buffer, epochs, is_fully_read: false };
    if header_bytes == node_bytes {
        locked.validate_fully(tree)?;
    } else if !has_enough {
        locked.read_fully(tree).await?;
    }
    Ok(Ok(locked))
}

/// Locks one particular node, waiting if need be, and reads all of it. `None` if it has been freed.
pub async fn lock_and_read<'a>(tree: &Tree<'a>, node: NodeRef) -> Result<Option<LockedNode<'a>>> {
    loop {
        match try_lock_and_read(tree, node, ReadScope::WholeNode, Role::Verify).await? {
            Ok(locked) => return Ok(Some(locked)),
            Err(LockFailure::Gone) => return Ok(None),
            Err(LockFailure::Busy) => pause_for_busy_lock(&tree.request, node).await?,
        }
    }
}

/// Locks the node at `height` that covers `target`, and reads all of it. `None` if the tree is not that tall.
pub async fn lock_covering<'a>(
    tree: &Tree<'a>,
    height: u8,
    target: Target<'_>,
) -> Result<Option<LockedNode<'a>>> {
    let Some(mut search) = Search::start(tree, height, target).await? else { return Ok(None) };
    let role = if height == 0 { Role::Leaf } else { Role::Parent };
    lock_found_by(tree, &mut search, ReadScope::WholeNode, role).await
}

/// Locks the candidates of `search` in turn, until one is the node that it looks for.
pub async fn lock_found_by<'a>(
    tree: &Tree<'a>,
    search: &mut Search<'_>,
    scope: ReadScope<'_>,
    role: Role,
) -> Result<Option<LockedNode<'a>>> {
    loop {
        let (miss, session) = match try_lock_and_read(tree, search.candidate, scope, role).await? {
            Ok(locked) => match search.check_shape(&locked.header().shape) {
                Ok(()) => return Ok(Some(locked)),
                Err(miss) => (miss, Some(locked.session().clone())),
            },
            Err(LockFailure::Gone) => (Miss::Gone, None),
            Err(LockFailure::Busy) => {
                pause_for_busy_lock(&tree.request, search.candidate).await?;
                continue;
            }
        };
        if !search.advance(miss, session.as_deref()).await? {
            return Ok(None);
        }
    }
}

/// The parts of a leaf that a write to some keys must read, according to the cache.
pub struct LeafParts {
    pub leaf: NodeRef,
    fingerprints: SmallVec<[u16; 4]>,
    slots: Slots,
    header_bytes: usize,
}

impl LeafParts {
    /// `None` if the leaf's directory is not cached.
    pub fn from_cache<'k>(
        tree: &Tree<'_>,
        inner_nodes: &InnerNodes<'_>,
        cached: CachedLeaf<'_>,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Option<Self> {
        let fingerprints: SmallVec<_> = keys.map(|key| tree.geometry().fingerprint(key)).collect();
        let (slots, header_bytes) = match *fingerprints {
            [only] if let Some(location) = inner_nodes.locate(cached, only) => (
                location.slots.iter().collect(),
                header_bytes_to_read(tree.geometry(), location.header_bytes),
            ),
            _ => cached_slots(tree, cached.leaf, &fingerprints)?,
        };
        Some(Self { leaf: cached.leaf, fingerprints, slots, header_bytes })
    }

    fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        parts_to_read(self.header_bytes, &self.slots)
    }
}

/// One attempt to lock many leaves of one server, in one round trip.
///
/// The result is in the order of `leaves`, and is shorter if the batch had no room for them all. A leaf is `None`
/// if its lock was taken or the cache was wrong about it.
pub async fn try_lock_and_read_many<'a>(
    tree: &Tree<'a>,
    session: &Arc<Session>,
    leaves: &[&LeafParts],
) -> Result<Vec<Option<LockedNode<'a>>>> {
    let request = &tree.request;
    session.ensure_writable()?;
    request.await_ring_space(session, tree.geometry().record_bytes_max()).await?;
    // The buffer holds the epochs, and then for each leaf its old lock word and its parts, packed.
    let (mut batch, mut end) = (request.buffer(Role::Scan)?, EPOCH_BYTES);
    let mut attempts = Vec::with_capacity(leaves.len());
    for parts in leaves {
        if end + 8 + parts.ranges().map(|part| part.len()).sum::<usize>() > Role::Scan.bytes() {
            break;
        }
        attempts.push((NodeLock::push_cas(request, session, parts.leaf, &mut batch, end), end));
        end += 8;
        for part in parts.ranges() {
            let remote = parts.leaf.offset() + part.start as u64;
            batch.push(Verb::Read { remote, local: end, len: part.len() });
            end += part.len();
        }
    }
    // The epochs are read last, so that the read happens under every one of the locks.
    batch.push(Verb::Read { remote: session.map.epochs(), local: 0, len: EPOCH_BYTES });
    let batch = request.round_trip(session, batch).await?;
    let epochs = epochs_if_writable(batch.bytes());
    let unpack = |((mut lock, at), parts): ((NodeLock<'a>, usize), &&LeafParts)| {
        let is_held = lock.complete_cas(word_at(batch.bytes(), at));
        let epochs = epochs.filter(|_| is_held)?;
        let mut buffer = NodeBuffer {
            session: session.clone(),
            node: parts.leaf,
            batch: request.buffer(Role::Leaf).ok()?,
        };
        let mut packed = &batch.bytes()[at + 8..];
        for part in parts.ranges() {
            buffer.batch.bytes_mut()[part.clone()].copy_from_slice(packed.split_off(..part.len())?);
        }
        let header = buffer.parse_header(parts.header_bytes).ok()?;
        if !has_every_match(&header, &parts.fingerprints, &parts.slots) {
            tree.cache().directories.update_from(&header);
            return None;
        }
        Some(LockedNode { lock, buffer, epochs, is_fully_read: false })
    };
    Ok(attempts.into_iter().zip(leaves).map(unpack).collect())
}

/// Enough for the header of an inner node, unless its fence keys are long.
fn inner_header_bytes(node_bytes: usize) -> usize {
    (node_bytes / 8).next_multiple_of(8).max(160)
}

/// The byte ranges of a node's header and of some of its entries.
fn parts_to_read(header_bytes: usize, slots: &[Slot]) -> impl Iterator<Item = Range<usize>> {
    std::iter::once(0..header_bytes).chain(slots.iter().map(|slot| slot.range()))
}

/// Whether the slots that were `read` include every one that `header` lists for these fingerprints.
#[inline]
fn has_every_match(header: &Header<'_>, fingerprints: &[u16], read: &[Slot]) -> bool {
    slots_matching(header.slots(), fingerprints).iter().all(|slot| read.contains(slot))
}
