//! Reading a whole node consistently, and writing one from scratch.
//!
//! The words of one READ arrive in any order. So the header and each entry may all be valid, and still come from
//! different versions of the node. The header's digest, which is the sum of its entries' checksums, rules that out.

use crate::{
    Entry, Geometry, Header, NodeRef, RecordWriter, SLOTS_MAX, Shape, Slot, Stored, Unreadable, entry,
    entry_bytes,
};

/// A header with exactly the entries that belong to it.
#[derive(Clone, Copy, Debug)]
pub struct Node<'a> {
    /// The header.
    pub header: Header<'a>,
    pub(crate) image: &'a [u8],
}

impl<'a> Node<'a> {
    /// Validates a local copy of a node.
    pub fn parse(image: &'a [u8], node: NodeRef) -> Result<Self, Unreadable> {
        Self::parse_with_progress(image, node, |_| ())
    }

    /// Like [`Self::parse`]. It calls `progress` with each entry's size, so that a scan can prefetch its next
    /// leaf at the same pace.
    #[inline]
    pub fn parse_with_progress(
        image: &'a [u8],
        node: NodeRef,
        mut progress: impl FnMut(usize),
    ) -> Result<Self, Unreadable> {
        let header = Header::parse(image, node).map_err(|why| match why {
            Unreadable::Short(_) => Unreadable::Torn,
            other => other,
        })?;
        let mut digest = 0u64;
        for slot in header.slots() {
            progress(slot.bytes());
            let bytes = image.get(slot.range()).ok_or(Unreadable::Torn)?;
            let entry = Entry::parse_seeded(bytes, slot, header.shape.entry_seed(node, slot.offset()));
            digest = digest.wrapping_add(entry.ok_or(Unreadable::Torn)?.check);
        }
        if digest == header.digest { Ok(Self { header, image }) } else { Err(Unreadable::Torn) }
    }

    /// Locates the parts without verifying any checksum. Only for images that were validated before.
    pub fn parse_unchecked(image: &'a [u8], node: NodeRef) -> Result<Self, Unreadable> {
        Header::parse_unchecked(image, node).map(|header| Self { header, image })
    }

    /// The entries, in no order.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let image = self.image;
        self.header.slots().filter_map(move |slot| Entry::parse_unchecked(image, slot))
    }

    /// The entry of `key`.
    pub fn find(&self, key: &[u8]) -> Option<Entry<'a>> {
        self.entries().find(|entry| entry.key == key)
    }
}

/// The new contents of a node.
#[derive(Clone, Copy, Debug)]
pub struct Rewrite<'a> {
    /// The header.
    pub shape: Shape<'a>,
    /// The entries, with distinct keys.
    pub entries: &'a [(&'a [u8], Stored<'a>)],
}

impl Rewrite<'_> {
    /// The size of the header and the entries together.
    pub fn bytes(&self) -> usize {
        self.shape.header_bytes(self.entries.len()) + self.body_bytes()
    }

    fn body_bytes(&self) -> usize {
        self.entries.iter().map(|(key, stored)| entry_bytes(key.len(), stored.bytes.len())).sum()
    }

    /// The directory that the node will have.
    pub fn slots(&self, geometry: &Geometry) -> impl Iterator<Item = Slot> {
        self.entries.iter().scan(geometry.node_bytes, |floor, (key, stored)| {
            let bytes = entry_bytes(key.len(), stored.bytes.len());
            *floor -= bytes;
            Some(Slot::new(geometry.fingerprint(key), *floor, bytes))
        })
    }
}

/// Adds the writes of a whole node to `record`: its header, then its entries, packed at the node's end.
///
/// The contents must fit. The node's memory must hold no valid entry: either it is newly allocated, or
/// [`RecordWriter::wipe`] came first.
pub fn write_node(record: &mut RecordWriter<'_>, geometry: &Geometry, node: NodeRef, contents: &Rewrite<'_>) {
    assert!(contents.bytes() <= geometry.node_bytes, "a node's contents must fit it");
    let (stamp, shape) = (record.stamp(), &contents.shape);
    let body_start = geometry.node_bytes - contents.body_bytes();
    let header_at = record.write(node.offset(), shape.header_bytes(contents.entries.len()));
    let body_at = record.write(node.offset() + body_start as u64, contents.body_bytes());

    let mut slots = [Slot::default(); SLOTS_MAX];
    let mut digest = 0u64;
    let body = record.bytes_mut(body_at);
    for (index, (slot, &(key, stored))) in contents.slots(geometry).zip(contents.entries).enumerate() {
        let out = &mut body[slot.offset() - body_start..][..slot.bytes()];
        digest = digest.wrapping_add(entry::encode(
            out,
            shape.entry_seed(node, slot.offset()),
            stamp,
            key,
            stored,
        ));
        slots[index] = slot;
    }
    shape.encode(record.bytes_mut(header_at), node, stamp, digest, &slots[..contents.entries.len()]);
}

/// The bytes of a node that is at offset 0.
#[cfg(test)]
pub(crate) fn image_of(node: NodeRef, contents: &Rewrite<'_>) -> Vec<u8> {
    use crate::{NODE_BYTES, Op, Ops, Stamp};

    let (mut buffer, mut image) = ([0; 2 * NODE_BYTES], vec![0; NODE_BYTES]);
    let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
    write_node(&mut record, &Geometry::STANDARD, node, contents);
    for op in Ops::new(record.ops(), u64::MAX) {
        let Ok(Op::Write { offset, bytes }) = op else { panic!("{op:?}") };
        image[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    }
    image
}
