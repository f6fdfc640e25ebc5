//! A node's header: its place in the tree and the directory of its entries.
//!
//! ```text
//!  0 generation | 8 check | 16 stamp | 24 digest | 32 link stamp | 40 right, 48 its generation
//! 56 epoch | 64 previous, 72 its generation, 80 its last epoch | 88 offer node, 96 offer stamp
//! 104 height:8, depth:8, entries:16, low length:16, high length:16
//! 112 low fence, high fence, slots by falling offset, padding
//! ```
//!
//! The checksum does not cover the generation, which changes only when the node is created or freed. So a reader
//! can tell a node that is gone, where it must search again, from one that is being written, where it must retry.
//!
//! The low and high *fences* bound the node's keys, as in a B-link tree.

use crate::words::{array_at, checksum, checksum_of_pair, reseed, round_to_word, set_word, word_at};
use crate::{Address, Candidates, NODE_BYTES, NodeRef, SLOT_BYTES, SLOTS_MAX, Slot, Stamp};

pub(crate) const FIXED_BYTES: usize = 112;
/// Where the checksum, stamp and digest end. Every write changes these three, and many change nothing else of
/// the header.
pub(crate) const VOLATILE_END: usize = 32;
/// Mixed into the checksum seed of a frozen node's entries. A get that reads only the entry then fails to
/// validate it, reads the header, and finds the node frozen.
const FROZEN_SEED: u64 = 4;

/// A place in the key space to search for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    /// This key.
    Key(&'a [u8]),
    /// Just below this key, which is not the empty one.
    Before(&'a [u8]),
    /// Above every key.
    End,
}

impl Target<'_> {
    /// Whether the target is at or above a fence or separator.
    #[inline]
    pub fn reaches(self, fence: &[u8]) -> bool {
        match self {
            Self::Key(key) => key >= fence,
            Self::Before(key) => key > fence,
            Self::End => true,
        }
    }
}

/// The next node of the same height.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Right<'a> {
    /// The node.
    pub node: NodeRef,
    /// Its low fence, and so the first key that the node on its left does not cover.
    pub fence: &'a [u8],
}

/// Marks a node as frozen for a merge across servers. The node `to` may absorb its entries, but only for as
/// long as `to` still has this stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The node on the left, or the root.
    pub to: Address,
    /// Its stamp when the offer was made.
    pub stamp: Stamp,
}

/// A copy of a leaf as it was, kept for snapshots. It covers at least the leaf's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Previous {
    /// The copy.
    pub node: NodeRef,
    /// The epoch in which the copied state was replaced. Snapshots that are later than this do not need the
    /// copy.
    pub until: u64,
}

/// All that a header says apart from its directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape<'a> {
    /// 0 for a leaf.
    pub height: u8,
    /// The depth at which the node was created, which chose its band. 0 for a root.
    pub depth: u8,
    /// The first key that the node covers. It never changes.
    pub low: &'a [u8],
    /// `None` for the last node of its height.
    pub right: Option<Right<'a>>,
    /// The stamp of the last record that made this node point to a new node on another server. Nobody follows
    /// that pointer until the record is durable, since a crash could still undo it.
    pub link_stamp: Stamp,
    /// Set while the node is frozen.
    pub offer: Option<Offer>,
    /// The snapshot epoch of a leaf's last change.
    pub epoch: u64,
    /// The newest copy of this leaf that was made for a snapshot.
    pub previous: Option<Previous>,
}

impl Shape<'_> {
    /// The only node of an empty tree.
    pub const EMPTY_ROOT: Self = Self {
        height: 0,
        depth: 0,
        low: &[],
        right: None,
        link_stamp: Stamp::ORIGIN,
        offer: None,
        epoch: 0,
        previous: None,
    };

    /// Whether `target` lies between the fences.
    #[inline]
    pub fn covers(&self, target: Target<'_>) -> bool {
        target.reaches(self.low) && !self.right.is_some_and(|right| target.reaches(right.fence))
    }

    fn high(&self) -> &[u8] {
        self.right.map_or(&[], |right| right.fence)
    }

    pub(crate) fn slots_start(&self) -> usize {
        FIXED_BYTES + self.low.len() + self.high().len()
    }

    /// The size of a header of this shape with `entries` slots.
    pub fn header_bytes(&self, entries: usize) -> usize {
        round_to_word(self.slots_start() + entries * SLOT_BYTES)
    }

    pub(crate) fn entry_seed(&self, node: NodeRef, offset: usize) -> u64 {
        node.seed(offset) ^ if self.offer.is_some() { FROZEN_SEED } else { 0 }
    }

    /// Encodes a header into `out`, which has exactly its size.
    pub(crate) fn encode(&self, out: &mut [u8], node: NodeRef, stamp: Stamp, digest: u64, slots: &[Slot]) {
        let refer =
            |node: Option<NodeRef>| node.map_or([0, 0], |node| [node.address.word(), node.generation]);
        let [right, right_generation] = refer(self.right.map(|right| right.node));
        let [previous, previous_generation] = refer(self.previous.map(|previous| previous.node));
        let [offer, offer_stamp] = self.offer.map_or([0, 0], |offer| [offer.to.word(), offer.stamp.0]);
        let counts = u64::from(self.height)
            | u64::from(self.depth) << 8
            | (slots.len() as u64) << 16
            | (self.low.len() as u64) << 32
            | (self.high().len() as u64) << 48;
        set_word(out, out.len() - 8, 0);
        set_word(out, 0, node.generation);
        let words = [
            self.link_stamp.0,
            right,
            right_generation,
            self.epoch,
            previous,
            previous_generation,
            self.previous.map_or(0, |previous| previous.until),
            offer,
            offer_stamp,
            counts,
        ];
        for (index, word) in words.into_iter().enumerate() {
            set_word(out, VOLATILE_END + index * 8, word);
        }
        let (low, rest) = out[FIXED_BYTES..].split_at_mut(self.low.len());
        let (high, rest) = rest.split_at_mut(self.high().len());
        low.copy_from_slice(self.low);
        high.copy_from_slice(self.high());
        for (out, slot) in rest.chunks_exact_mut(SLOT_BYTES).zip(slots) {
            out.copy_from_slice(&slot.to_bytes());
        }
        let check = checksum(&out[VOLATILE_END..], volatile_seed(node, stamp, digest));
        set_volatile(&mut out[8..VOLATILE_END], check, stamp, digest);
    }
}

/// The checksum seed for the rest of a header. The stamp and digest go into the seed, so that a write which
/// changes only those can update the checksum without hashing the rest again.
#[inline]
fn volatile_seed(node: NodeRef, stamp: Stamp, digest: u64) -> u64 {
    checksum_of_pair([stamp.0, digest], node.seed(0))
}

#[inline]
fn set_volatile(out: &mut [u8], check: u64, stamp: Stamp, digest: u64) {
    set_word(out, 0, check);
    set_word(out, 8, stamp.0);
    set_word(out, 16, digest);
}

/// Why bytes read from a node's address are not that node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// The node was freed, or a crash undid its creation.
    Gone,
    /// The read raced a write.
    Torn,
    /// The header seems to be this long, and less was read.
    Short(usize),
}

/// A header whose checksum has been verified.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    /// The node that it belongs to.
    pub node: NodeRef,
    /// The node's place in the tree.
    pub shape: Shape<'a>,
    /// The last record that changed the node. Once it is durable, so is all of the node.
    pub stamp: Stamp,
    /// The sum of the entries' checksums. It shows whether a set of valid entries is the set that belongs to
    /// this header.
    pub(crate) digest: u64,
    pub(crate) bytes: &'a [u8],
    slots: &'a [u8],
}

impl<'a> Header<'a> {
    /// Validates the header at the start of `image`.
    #[inline]
    pub fn parse(image: &'a [u8], node: NodeRef) -> Result<Self, Unreadable> {
        let header = Self::parse_unchecked(image, node);
        match &header {
            Ok(header) if !header.is_whole() => Err(Unreadable::Torn),
            _ => header,
        }
    }

    fn is_whole(&self) -> bool {
        let check = checksum(&self.bytes[VOLATILE_END..], volatile_seed(self.node, self.stamp, self.digest));
        // Editing relies on the slots being in order of falling offset, so that is checked even if the
        // checksum is good.
        let ordered = self.slots().next().is_none_or(|highest| highest.range().end <= NODE_BYTES)
            & Slot::are_falling(self.slots.as_chunks().0);
        let floor = self.slots().next_back().map_or(NODE_BYTES, Slot::offset);
        // Editing also computes where the slots start from the shape, in which a node without a right
        // neighbour has no high fence.
        let is_shaped = self.shape.right.is_some() || array_at(self.bytes, 110) == [0; 2];
        check == word_at(self.bytes, 8) && ordered && is_shaped && self.bytes.len() <= floor
    }

    /// Fills `out` with the checksum, stamp and digest that this header has after a write which changes
    /// nothing else in it.
    #[inline]
    pub(crate) fn restamp(&self, out: &mut [u8], stamp: Stamp, digest: u64) {
        let [old, new] = [(self.stamp, self.digest), (stamp, digest)]
            .map(|(stamp, digest)| volatile_seed(self.node, stamp, digest));
        set_volatile(out, reseed(word_at(self.bytes, 8), old, new), stamp, digest);
    }

    /// Locates the fields without verifying the checksum. Only for images that were validated before.
    #[inline]
    pub fn parse_unchecked(image: &'a [u8], node: NodeRef) -> Result<Self, Unreadable> {
        let fixed = image.get(..FIXED_BYTES).ok_or(Unreadable::Short(FIXED_BYTES))?;
        if word_at(fixed, 0) != node.generation {
            return Err(Unreadable::Gone);
        }
        let [entries, low_bytes, high_bytes] =
            [106, 108, 110].map(|at| u16::from_le_bytes(array_at(fixed, at)) as usize);
        let len = round_to_word(FIXED_BYTES + low_bytes + high_bytes + entries * SLOT_BYTES);
        if len > NODE_BYTES || entries > SLOTS_MAX {
            return Err(Unreadable::Torn);
        }
        let bytes = image.get(..len).ok_or(Unreadable::Short(len))?;
        let (low, rest) = bytes[FIXED_BYTES..].split_at(low_bytes);
        let (fence, rest) = rest.split_at(high_bytes);
        let node_at = |at| NodeRef::from_words(word_at(fixed, at), word_at(fixed, at + 8));
        let shape = Shape {
            height: fixed[104],
            depth: fixed[105],
            low,
            right: node_at(40).map(|node| Right { node, fence }),
            link_stamp: Stamp(word_at(fixed, 32)),
            offer: Address::from_word(word_at(fixed, 88))
                .map(|to| Offer { to, stamp: Stamp(word_at(fixed, 96)) }),
            epoch: word_at(fixed, 56),
            previous: node_at(64).map(|node| Previous { node, until: word_at(fixed, 80) }),
        };
        let (stamp, digest) = (Stamp(word_at(fixed, 16)), word_at(fixed, 24));
        Ok(Self { node, shape, stamp, digest, bytes, slots: &rest[..entries * SLOT_BYTES] })
    }

    /// The directory, by falling offset.
    #[inline]
    pub fn slots(&self) -> impl ExactSizeIterator<Item = Slot> + DoubleEndedIterator + Clone + use<'a> {
        self.slots.as_chunks().0.iter().map(|bytes| Slot::from_bytes(*bytes))
    }

    #[inline]
    pub(crate) fn slot(&self, index: usize) -> Slot {
        Slot::from_bytes(self.slots.as_chunks().0[index])
    }

    /// The slots with this fingerprint. `None` if there are more than two.
    #[inline]
    pub fn candidates(&self, fingerprint: u16) -> Option<Candidates> {
        Candidates::among(self.slots(), fingerprint)
    }

    /// The header's size.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// The total size of the entries and their slots.
    pub fn entries_bytes(&self) -> usize {
        self.slots().map(|slot| slot.bytes() + SLOT_BYTES).sum()
    }
}
