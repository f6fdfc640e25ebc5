//! Reading without locks. A warm lookup is one READ of one entry.
//!
//! An entry that validates is current. "Absent" needs more: a fresh header with no slot of the key's
//! fingerprint, or else the whole leaf as of one moment.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, ErrorKind, Mark, Result};
use farleaf_fabric::{Batch, Role, Verb};
use farleaf_layout::{
    Entry, Geometry, Header, Node, NodeRef, ServerId, Slot, Stamp, Stored, Target, Unreadable, word_at,
};

use super::search::Search;
use crate::cache::{Slots, has_one_of, matching};
use crate::op::Op;
use crate::session::Session;

/// How much of a header is read when its size is not known: enough for 100-byte values.
const HEADER_GUESS_BYTES: usize = 448;

/// The slack covers a few inserts by others.
#[inline]
pub fn header_bytes_to_read(geometry: &Geometry, last_known: usize) -> usize {
    (last_known + 24).min(geometry.node_bytes)
}

/// A local copy of all or part of a node, with each part at its own offset.
pub struct Image {
    pub session: Arc<Session>,
    pub node: NodeRef,
    pub batch: Batch,
}

impl Image {
    pub fn parse(&self) -> Result<Node<'_>, Unreadable> {
        Node::parse(self.batch.bytes(), self.identity())
    }

    pub fn parse_header(&self, bytes: usize) -> Result<Header<'_>, Unreadable> {
        Header::parse(&self.batch.bytes()[..bytes], self.identity())
    }

    /// The node, once [`Self::parse`] has accepted it. Its header alone needs only [`Self::parse_header`].
    #[inline]
    pub fn whole(&self) -> Node<'_> {
        Node::parse_unchecked(self.batch.bytes(), self.identity()).expect("the image was validated")
    }

    #[inline]
    fn identity(&self) -> NodeRef {
        match word_at(self.batch.bytes(), 0) {
            generation @ 1.. if Bug::NoGenerationCheck.is_on() => NodeRef { generation, ..self.node },
            _ => self.node,
        }
    }

    /// Adds READs of parts of the node to the batch.
    #[inline]
    pub(super) fn want(&mut self, parts: impl IntoIterator<Item = std::ops::Range<usize>>) {
        for part in parts {
            self.batch.push(Verb::Read {
                remote: self.node.offset() + part.start as u64,
                local: part.start,
                len: part.len(),
            });
        }
    }
}

/// Tells one write of a key from another. An absent key has its leaf's version. Splits change versions too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    server: ServerId,
    /// Stamps that a crash has undone are used again.
    incarnation: u64,
    stamp: Stamp,
}

impl Version {
    /// Waits until no crash can undo the write of this version.
    pub(crate) async fn await_durable(self, op: Op<'_>) -> Result<()> {
        let session = op.session(self.server).await?;
        if session.id.incarnation != self.incarnation {
            return Err(
                ErrorKind::Conflict.because(format_args!("{} has restarted; read again", self.server))
            );
        }
        op.await_durable(&session, self.stamp).await
    }

    pub(super) fn new(session: &Session, stamp: Stamp) -> Self {
        Self { server: session.server, incarnation: session.id.incarnation, stamp }
    }
}

/// What a lookup found. It may not be durable yet.
pub struct Seen {
    pub image: Image,
    pub stamp: Stamp,
    slot: Option<Slot>,
}

impl Seen {
    #[inline]
    pub fn stored(&self) -> Option<Stored<'_>> {
        Entry::parse_unchecked(self.image.batch.bytes(), self.slot?).map(|entry| entry.stored)
    }

    pub fn version(&self) -> Version {
        Version::new(&self.image.session, self.stamp)
    }

    /// Looks `key` up in an image that has been validated whole.
    pub(super) fn in_whole(image: Image, key: &[u8]) -> Self {
        let whole = image.whole();
        let (slot, stamp) =
            whole.find(key).map_or((None, whole.header.stamp), |entry| (Some(entry.slot), entry.stamp));
        Self { image, stamp, slot }
    }

    /// Looks for `key` among `slots`, whose entries have been read. Hands the image back if it is not there.
    #[inline]
    fn among(image: Image, slots: &[Slot], key: &[u8]) -> Result<Self, Image> {
        let parse = |&slot| match Bug::NoChecksum.is_on() {
            true => Entry::parse_unchecked(image.batch.bytes(), slot),
            false => Entry::parse(image.batch.bytes(), image.node, slot),
        };
        let is_value = |entry: &Entry<'_>| entry.stored.child().is_none();
        match slots.iter().filter_map(parse).filter(is_value).find(|entry| entry.key == key) {
            Some(Entry { slot, stamp, .. }) => Ok(Self { image, stamp, slot: Some(slot) }),
            None => Err(image),
        }
    }
}

impl Op<'_> {
    pub(super) async fn blank_image(&self, node: NodeRef, role: Role) -> Result<Image> {
        Ok(Image { session: self.session(node.server()).await?, node, batch: self.buffer(role)? })
    }

    pub(super) async fn fetch(&self, Image { session, node, batch }: Image) -> Result<Image> {
        Ok(Image { batch: self.run(&session, batch).await?, session, node })
    }

    /// All the bytes at a node's address, not yet validated.
    pub async fn read_node(&self, node: NodeRef, role: Role) -> Result<Image> {
        let mut image = self.blank_image(node, role).await?;
        image.want(Some(0..self.geometry().node_bytes));
        self.fetch(image).await
    }

    /// A node as of one moment. `None` if it is gone.
    pub async fn read_whole(&self, node: NodeRef) -> Result<Option<Image>> {
        loop {
            let image = self.read_node(node, Role::Verify).await?;
            match image.parse().map(drop) {
                Ok(()) => return Ok(Some(image)),
                Err(Unreadable::Gone) => return Ok(None),
                Err(_) => self.pause_for_writer(node).await?,
            }
        }
    }

    /// The node at `height` that covers `target`, as of one moment. `None` if the tree is not that tall.
    pub async fn read_covering(&self, height: u8, target: Target<'_>) -> Result<Option<Image>> {
        match self.search(height, target).await? {
            Some(search) => self.read_searched(search).await,
            None => Ok(None),
        }
    }

    pub(super) async fn read_leaf(&self, target: Target<'_>) -> Result<Image> {
        Ok(self.read_covering(0, target).await?.expect("every tree has a leaf"))
    }

    async fn read_searched(&self, mut search: Search<'_>) -> Result<Option<Image>> {
        loop {
            let image = self.read_node(search.node, Role::Leaf).await?;
            match search.inspect(image.parse().map(|whole| whole.header)) {
                Ok(header) => {
                    self.cluster.cache.directories.note(&header);
                    return Ok(Some(image));
                }
                Err(miss) => {
                    if !search.turn(miss, Some(&image.session)).await? {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// The cached slots of `leaf` that match, and how much to read to get its header in one go.
    #[inline]
    pub(super) fn cached_slots(&self, leaf: NodeRef, fingerprints: &[u16]) -> Option<(Slots, usize)> {
        let mut slots = Slots::new();
        let header_bytes = self.cluster.cache.directories.read(leaf, |slot| {
            if has_one_of(slot, fingerprints) {
                slots.push(slot);
            }
        })?;
        Some((slots, header_bytes_to_read(self.geometry(), header_bytes)))
    }

    /// What the tree holds for `key`.
    pub async fn lookup(&self, key: &[u8]) -> Result<Seen> {
        let search = self.search_leaf(Target::Key(key)).await?;
        let fingerprint = self.geometry().fingerprint(key);
        let cached = self.cached_slots(search.node, &[fingerprint]);
        if let Some((slots, _)) = cached.as_ref().filter(|(slots, _)| !slots.is_empty()) {
            let mut image = self.blank_image(search.node, Role::Leaf).await?;
            image.want(slots.iter().map(|slot| slot.range()));
            if let Ok(seen) = Seen::among(self.fetch(image).await?, slots, key) {
                return Ok(seen);
            }
        }
        let header_bytes =
            cached.map_or(HEADER_GUESS_BYTES.min(self.geometry().node_bytes), |(_, bytes)| bytes);
        self.lookup_by_header(search, key, header_bytes).await
    }

    #[boxed]
    async fn lookup_by_header<'c>(
        &'c self,
        mut search: Search<'c>,
        key: &[u8],
        mut header_bytes: usize,
    ) -> Result<Seen> {
        let (mut image, slots, stamp) = loop {
            let mut image = self.blank_image(search.node, Role::Leaf).await?;
            image.want(Some(0..header_bytes));
            let image = self.fetch(image).await?;
            let parsed = image.parse_header(header_bytes);
            if let Err(Unreadable::Short(bytes)) = parsed {
                header_bytes = bytes;
                continue;
            }
            match search.inspect(parsed) {
                Ok(header) => {
                    self.cluster.cache.directories.note(&header);
                    let (slots, stamp) =
                        (matching(header.slots(), &[self.geometry().fingerprint(key)]), header.stamp);
                    break (image, slots, stamp);
                }
                Err(miss) => search.turn(miss, Some(&image.session)).await?,
            };
        };
        if slots.is_empty() {
            return Ok(Seen { image, stamp, slot: None });
        }
        image.want(slots.iter().map(|slot| slot.range()));
        if let Ok(seen) = Seen::among(self.fetch(image).await?, &slots, key) {
            return Ok(seen);
        }
        // Those entries may be another key's, or may have changed since the header was read.
        Mark::FingerprintCollision.hit();
        Ok(Seen::in_whole(self.read_searched(search).await?.expect("every tree has a leaf"), key))
    }
}
