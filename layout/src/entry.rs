//! An entry: one key and what is stored under it. It can be validated without its node's header.
//!
//! ```text
//! 0 check | 8 stamp | 16 key length:11, stored length:12, form:9 | 20 key, stored bytes, padding
//! ```
//!
//! The checksum is seeded with the entry's address and the node's generation. A writer invalidates an entry before
//! it writes the same key anywhere else. So an entry that validates is the current one for its key, even if the
//! reader found it through a stale cache. That is what lets a get take a single READ.

use crate::words::{array_at, checksum, round_to_word, set_word, word_at};
use crate::{NodeRef, Slot, Stamp};

const HEAD_BYTES: usize = 20;

/// The size of an entry, padding included.
#[inline]
pub const fn entry_bytes(key_bytes: usize, stored_bytes: usize) -> usize {
    round_to_word(HEAD_BYTES + key_bytes + stored_bytes)
}

/// How to read an entry's stored bytes: a 6-bit type tag and three flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form(pub(crate) u16);

impl Form {
    /// The bytes are the value: tag 0 and no flags.
    pub const PLAIN: Self = Self(0);
    /// The bytes are a [`NodeRef`], in an inner node.
    pub const CHILD: Self = Self(Self::TAG_MASK);

    pub(crate) const TAG_MASK: u16 = 0x3f;
    pub(crate) const EXTENT: u16 = 1 << 6;
    pub(crate) const EXPIRES: u16 = 1 << 7;
    pub(crate) const INTENT: u16 = 1 << 8;

    pub(crate) fn has(self, flag: u16) -> bool {
        self.0 & flag != 0
    }

    /// The tag and the flags, as they are stored.
    pub fn bits(self) -> u16 {
        self.0
    }

    /// Whether the bytes are an [`crate::Intent`].
    pub fn is_intent(self) -> bool {
        self.has(Self::INTENT)
    }
}

/// What an entry holds for its key. The tree moves and compares these without looking inside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored<'a> {
    /// How to read the bytes.
    pub form: Form,
    /// A value, a list of pieces, an intent or a child.
    pub bytes: &'a [u8],
}

impl<'a> Stored<'a> {
    /// An inline value with no tag and no deadline.
    pub fn plain(bytes: &'a [u8]) -> Self {
        Self { form: Form::PLAIN, bytes }
    }

    /// The child that an inner node's entry points to.
    pub fn child(self) -> Option<NodeRef> {
        if self.form != Form::CHILD || self.bytes.len() != 16 {
            return None;
        }
        NodeRef::from_words(word_at(self.bytes, 0), word_at(self.bytes, 8))
    }
}

/// A [`Stored`] that owns its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredBuf {
    form: Form,
    bytes: Vec<u8>,
}

impl StoredBuf {
    pub(crate) fn new(form: u16, bytes: Vec<u8>) -> Self {
        Self { form: Form(form), bytes }
    }

    /// The borrowed form.
    pub fn get(&self) -> Stored<'_> {
        Stored { form: self.form, bytes: &self.bytes }
    }
}

impl From<Stored<'_>> for StoredBuf {
    fn from(stored: Stored<'_>) -> Self {
        Self { form: stored.form, bytes: stored.bytes.to_vec() }
    }
}

/// An entry whose checksum has been verified.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// The key.
    pub key: &'a [u8],
    /// What is stored under it.
    pub stored: Stored<'a>,
    /// The record that wrote it.
    pub stamp: Stamp,
    /// Where it is in its node.
    pub slot: Slot,
    pub(crate) check: u64,
}

impl<'a> Entry<'a> {
    /// Validates what `slot` points to in `image`, a local copy of all or part of a live node.
    #[inline]
    pub fn parse(image: &'a [u8], node: NodeRef, slot: Slot) -> Option<Self> {
        Self::parse_alone(image.get(slot.range())?, node, slot)
    }

    /// Validates `bytes`, which were read from where `slot` points to in a live node.
    #[inline]
    pub fn parse_alone(bytes: &'a [u8], node: NodeRef, slot: Slot) -> Option<Self> {
        Self::parse_seeded(bytes, slot, node.seed(slot.offset()))
    }

    #[inline]
    pub(crate) fn parse_seeded(bytes: &'a [u8], slot: Slot, seed: u64) -> Option<Self> {
        Self::fields(bytes, slot).filter(|entry| entry.check == checksum(&bytes[8..], seed))
    }

    /// Locates the fields without verifying the checksum. Only for images that were validated before.
    #[inline(always)]
    pub fn parse_unchecked(image: &'a [u8], slot: Slot) -> Option<Self> {
        Self::fields(image.get(slot.range())?, slot)
    }

    #[inline(always)]
    fn fields(bytes: &'a [u8], slot: Slot) -> Option<Self> {
        if bytes.len() < HEAD_BYTES {
            return None;
        }
        let lengths = u32::from_le_bytes(array_at(bytes, 16));
        let (key_bytes, stored_bytes) = ((lengths >> 21) as usize, (lengths >> 9 & 0xfff) as usize);
        if entry_bytes(key_bytes, stored_bytes) != bytes.len() {
            return None;
        }
        let (key, rest) = bytes[HEAD_BYTES..].split_at(key_bytes);
        let stored = Stored { form: Form((lengths & 0x1ff) as u16), bytes: &rest[..stored_bytes] };
        Some(Self { key, stored, stamp: Stamp(word_at(bytes, 8)), slot, check: word_at(bytes, 0) })
    }
}

/// Just the key of an entry that was validated before.
#[inline(always)]
pub(crate) fn key(image: &[u8], slot: Slot) -> &[u8] {
    let Some((head, rest)) = image.get(slot.offset()..).and_then(<[u8]>::split_first_chunk::<HEAD_BYTES>)
    else {
        return &[];
    };
    rest.get(..(u32::from_le_bytes(array_at(head, 16)) >> 21) as usize).unwrap_or_default()
}

/// Encodes an entry into `out`, which has exactly its size, and returns its checksum.
#[inline]
pub(crate) fn encode(out: &mut [u8], seed: u64, stamp: Stamp, key: &[u8], stored: Stored<'_>) -> u64 {
    let lengths = (key.len() as u32) << 21 | (stored.bytes.len() as u32) << 9 | u32::from(stored.form.0);
    set_word(out, out.len() - 8, 0);
    set_word(out, 8, stamp.0);
    out[16..HEAD_BYTES].copy_from_slice(&lengths.to_le_bytes());
    let (key_out, rest) = out[HEAD_BYTES..].split_at_mut(key.len());
    key_out.copy_from_slice(key);
    rest[..stored.bytes.len()].copy_from_slice(stored.bytes);
    let check = checksum(&out[8..], seed);
    set_word(out, 0, check);
    check
}
