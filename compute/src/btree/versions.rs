//! Old versions of leaves, for snapshots: copy on write.
//!
//! Opening a snapshot raises every server's *epoch*, and each leaf carries the epoch of its last change. The first
//! write to a leaf in a new epoch copies the leaf, and points the leaf at the copy. A snapshot follows that chain
//! back to the newest version from before its own epoch. The two halves of a split share the chain.
//!
//! Copies are not durable allocations. The server keeps them only while a snapshot may need them, and a reader that
//! finds a gap in the chain reports its snapshot as lost.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{
    Band, EPOCH_BYTES, Epochs, Geometry, Header, NODE_BYTES, Pool, Previous, RecordWriter, Rewrite, ServerId,
    Shape, Stamp, Target, write_node,
};

use super::locked_node::LockedNode;
use super::node::{self, NodeBuffer};
use super::structure::ReservedNode;
use super::{Lookup, Tree};

/// One server's snapshot epoch. It stays the same until the next snapshot is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServerEpoch {
    server: ServerId,
    epoch: u64,
}

/// Memory that has been reserved for the copy of a leaf.
pub struct LeafCopy<'a>(ReservedNode<'a>);

impl<'a> LeafCopy<'a> {
    /// `None` if the leaf's server has no memory for it. The write then goes on, and the snapshot is lost.
    #[boxed]
    pub async fn reserve(tree: &Tree<'a>, leaf: &mut LockedNode<'a>) -> Result<Option<Self>> {
        leaf.read_fully(tree).await?;
        let (pool, limit) = (Pool::Nodes(Band::Leaf), tree.request.wait_limit());
        match leaf.session().allocate(pool, NODE_BYTES as u64, false, limit).await {
            Ok(Some(memory)) => Ok(Some(Self(ReservedNode::lock(&tree.request, memory).await?))),
            _ => Ok(None),
        }
    }

    /// Adds the copying of `leaf` to the record that is about to change it.
    pub fn write(&self, record: &mut RecordWriter<'_>, geometry: &Geometry, leaf: &LockedNode<'_>) {
        let ReservedNode { node, memory, lock } = &self.0;
        Mark::SnapshotCopy.hit();
        lock.hand_to_record(record, Stamp::ORIGIN);
        memory.mark_claimed();
        record.retain(node.offset(), leaf.epochs.current);
        let contents = Rewrite { shape: leaf.header().shape, entries: &leaf.buffer.validated().sorted() };
        write_node(record, geometry, *node, &contents);
    }
}

impl LockedNode<'_> {
    pub fn server_epoch(&self) -> ServerEpoch {
        ServerEpoch { server: self.session().server, epoch: self.epochs.current }
    }

    /// Whether an open snapshot needs a copy of this node before it is written.
    #[inline]
    pub fn needs_copy(&self) -> bool {
        self.epochs.newest_open != 0 && needs_copy(&self.header().shape, &self.epochs)
    }

    /// Whether a node of this height on this server must not be merged now. Two leaves have two chains of
    /// versions, and the merged leaf could keep only one.
    pub fn is_merge_blocked_by_snapshot(&self, height: u8) -> bool {
        height == 0 && self.epochs.newest_open != 0
    }

    /// The shape that a write gives this node: the current epoch, and a pointer to `copy` if there is one.
    #[inline]
    pub fn shape_after_write<'h>(&self, header: &Header<'h>, copy: Option<&LeafCopy<'_>>) -> Shape<'h> {
        let shape = with_current_epoch(&header.shape, &self.epochs);
        let previous = copy.map(|copy| Previous { node: copy.0.node, until: self.epochs.current });
        Shape { previous: previous.or(shape.previous), ..shape }
    }
}

/// Whether a node is a leaf that has not been written since the newest open snapshot was taken.
#[inline]
pub fn needs_copy(shape: &Shape<'_>, epochs: &Epochs) -> bool {
    shape.height == 0 && shape.epoch < epochs.newest_open
}

#[inline]
pub fn with_current_epoch<'h>(shape: &Shape<'h>, epochs: &Epochs) -> Shape<'h> {
    Shape { epoch: shape.epoch.max(epochs.current), ..*shape }
}

/// The version of a leaf that snapshot `epoch` sees. `None` if that is the leaf as it is now.
pub async fn read_old_version(tree: &Tree<'_>, leaf: &Shape<'_>, epoch: u64) -> Result<Option<NodeBuffer>> {
    let (mut written_in, mut previous, mut version) = (leaf.epoch, leaf.previous, None);
    while written_in >= epoch {
        let copy = previous.filter(|previous| previous.until >= epoch).ok_or_else(snapshot_lost)?;
        let buffer = node::read_unvalidated(tree, copy.node, Role::Verify).await?;
        // A copy is complete before anything points to it, and never changes. So a bad checksum is not a torn
        // read: the memory has been reused.
        let shape = buffer.parse().map_err(|_| snapshot_lost())?.header.shape;
        (written_in, previous) = (shape.epoch, shape.previous);
        version = Some(buffer);
    }
    Ok(version)
}

impl Tree<'_> {
    /// What the tree held for `key` when snapshot `epoch` was opened.
    pub async fn lookup_as_of(&self, key: &[u8], epoch: u64) -> Result<Lookup> {
        let leaf = node::read_leaf(self, Target::Key(key)).await?;
        let old = read_old_version(self, &leaf.validated().header.shape, epoch).await?;
        Ok(Lookup::in_whole_leaf(old.unwrap_or(leaf), key))
    }

    /// The current epoch of the server that has `key`.
    pub async fn server_epoch(&self, key: &[u8]) -> Result<ServerEpoch> {
        let session = self.lookup(key).await?.session().clone();
        loop {
            let mut batch = self.request.buffer(Role::Verify)?;
            batch.push(Verb::Read { remote: session.map.epochs(), local: 0, len: EPOCH_BYTES });
            if let Some(epochs) = Epochs::parse(self.request.round_trip(&session, batch).await?.bytes()) {
                return Ok(ServerEpoch { server: session.server, epoch: epochs.current });
            }
            self.request.pause(&"a snapshot to open").await?;
        }
    }
}

pub fn snapshot_lost() -> Error {
    ErrorKind::SnapshotLost.because(
        "the snapshot is lost: its old versions outgrew --snapshot-budget or the free memory, or a memory server \
         restarted or lost this client; open a new one",
    )
}
