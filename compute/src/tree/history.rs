//! The past of a leaf, for snapshots.
//!
//! The first write to a leaf after a snapshot's cut copies the leaf, and points the leaf at the copy. The
//! halves of a split share their past. Copies are never claimed: the server keeps them only while a
//! snapshot is open, and a reader that finds a gap in the chain knows that its snapshot is lost.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{
    Band, EPOCH_BYTES, Epochs, Geometry, Header, NODE_BYTES, Pool, Previous, RecordWriter, Rewrite, Shape,
    Stamp, Target, write_node,
};

use super::birth::Cradle;
use super::change::Era;
use super::hold::Held;
use super::read::{Image, Seen};
use crate::op::Op;

/// The place for a leaf's copy.
pub struct Copy<'a>(Cradle<'a>);

impl Copy<'_> {
    pub fn write(&self, record: &mut RecordWriter<'_>, geometry: &Geometry, leaf: &Held<'_>) {
        let Cradle { node, place, lock } = &self.0;
        Mark::SnapshotCopy.hit();
        lock.begin(record, Stamp::ORIGIN);
        place.spend();
        record.retain(node.offset(), leaf.epochs.current);
        write_node(
            record,
            geometry,
            *node,
            &Rewrite { shape: leaf.header().shape, entries: &leaf.image.whole().sorted() },
        );
    }
}

impl Held<'_> {
    pub(super) fn era(&self) -> Era {
        Era { server: self.session().server, epoch: self.epochs.current }
    }

    #[inline]
    pub(super) fn is_wanted_by_a_snapshot(&self) -> bool {
        self.epochs.newest_open != 0 && is_wanted_by_a_snapshot(&self.header().shape, &self.epochs)
    }

    #[inline]
    pub(super) fn shape_after_write<'h>(&self, header: &Header<'h>, copy: Option<&Copy<'_>>) -> Shape<'h> {
        let shape = shape_after_write(&header.shape, &self.epochs);
        let previous = copy.map(|Copy(cradle)| Previous { node: cradle.node, until: self.epochs.current });
        Shape { previous: previous.or(shape.previous), ..shape }
    }
}

/// Whether a node must be copied before it is written.
#[inline]
pub fn is_wanted_by_a_snapshot(shape: &Shape<'_>, epochs: &Epochs) -> bool {
    shape.height == 0 && shape.epoch < epochs.newest_open
}

#[inline]
pub fn shape_after_write<'h>(shape: &Shape<'h>, epochs: &Epochs) -> Shape<'h> {
    Shape { epoch: shape.epoch.max(epochs.current), ..*shape }
}

impl<'a> Op<'a> {
    /// If there is no memory to be had there is no copy: the snapshot is lost, and the write goes on.
    #[boxed]
    pub(super) async fn prepare_copy(&self, leaf: &mut Held<'a>) -> Result<Option<Copy<'a>>> {
        self.read_rest(leaf).await?;
        match leaf.session().allocate(Pool::Nodes(Band::Leaf), NODE_BYTES as u64, false, self.limit()).await {
            Ok(Some(place)) => Ok(Some(Copy(self.cradle(place).await?))),
            _ => Ok(None),
        }
    }

    /// The era in which the server that has `key` is now.
    pub async fn era_of(&self, key: &[u8]) -> Result<Era> {
        let session = self.lookup(key).await?.image.session;
        loop {
            let mut batch = self.buffer(Role::Verify)?;
            batch.push(Verb::Read { remote: session.map.epochs(), local: 0, len: EPOCH_BYTES });
            if let Some(epochs) = Epochs::parse(self.run(&session, batch).await?.bytes()) {
                return Ok(Era { server: session.server, epoch: epochs.current });
            }
            self.pause(&"a snapshot to open").await?;
        }
    }

    /// The copy that has the keys of a leaf of this shape as snapshot `epoch` sees them. `None` if the leaf
    /// has not changed since.
    pub(super) async fn read_past(&self, leaf: &Shape<'_>, epoch: u64) -> Result<Option<Image>> {
        let (mut written_in, mut previous, mut past) = (leaf.epoch, leaf.previous, None);
        while written_in >= epoch {
            let copy = previous.filter(|previous| previous.until >= epoch).ok_or_else(snapshot_lost)?;
            let image = self.read_node(copy.node, Role::Verify).await?;
            // A copy is whole before it is pointed to and never changes, so any fault is reuse.
            let shape = image.parse().map_err(|_| snapshot_lost())?.header.shape;
            (written_in, previous) = (shape.epoch, shape.previous);
            past = Some(image);
        }
        Ok(past)
    }

    /// What the tree held for `key` at snapshot `epoch`.
    pub async fn lookup_as_of(&self, key: &[u8], epoch: u64) -> Result<Seen> {
        let leaf = self.read_leaf(Target::Key(key)).await?;
        let past = self.read_past(&leaf.whole().header.shape, epoch).await?;
        Ok(Seen::in_whole(past.unwrap_or(leaf), key))
    }
}

pub fn snapshot_lost() -> Error {
    ErrorKind::SnapshotLost.because(
        "the snapshot is lost: its old versions outgrew --snapshot-budget or the free memory, or a memory server \
         restarted or lost this client; open a new one",
    )
}
