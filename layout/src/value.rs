//! What a leaf's entry stores: either a value, or a transaction's intent to replace one value with another.
//!
//! A value may have a deadline. A small value is inline in the entry. A large one is in an *extent*, which is a
//! list of *pieces* elsewhere in memory, each within one region.
//!
//! ```text
//! value:   [deadline:64]  bytes, or pieces of (address:64, generation:64, check:64, length:32)
//! intent:  transaction:128 | old form:16, old length:16 | new form:16, new length:16 | old | new
//! piece:   generation:64 | key length:64 | key, padding | bytes, padding      (in an extent region)
//! ```

use crate::entry::Form;
use crate::words::{array_at, round_to_word, word_at};
use crate::{Address, EXTENT_UNIT_BYTES, KEY_BYTES_MAX, REGION_BYTES, Stored, StoredBuf};

pub(crate) const PIECE_REF_BYTES: usize = 28;
pub(crate) const INTENT_HEAD_BYTES: usize = 24;

const ABSENT: u16 = u16::MAX;

/// A part of a large value, within one region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// Where its [`PieceHead`] starts.
    pub address: Address,
    /// The allocation's generation.
    pub generation: u64,
    /// The checksum of its bytes, seeded with the generation. It fails if the memory was reused while a slow
    /// reader was on its way.
    pub check: u64,
    /// How many bytes of the value it holds.
    pub len: usize,
}

impl Piece {
    /// Appends the piece to a list.
    pub fn encode(&self, out: &mut Vec<u8>) {
        for word in [self.address.word(), self.generation, self.check] {
            out.extend(word.to_le_bytes());
        }
        out.extend((self.len as u32).to_le_bytes());
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let address = Address::from_word(word_at(bytes, 0))?;
        let len = u32::from_le_bytes(array_at(bytes, 24));
        (address.offset() % REGION_BYTES + u64::from(len) <= REGION_BYTES).then(|| Self {
            address,
            generation: word_at(bytes, 8),
            check: word_at(bytes, 16),
            len: len as usize,
        })
    }
}

/// A value's pieces, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pieces<'a>(&'a [u8]);

impl<'a> Pieces<'a> {
    /// Reads a list made by [`Piece::encode`].
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let whole = bytes.len().is_multiple_of(PIECE_REF_BYTES);
        (whole && bytes.chunks(PIECE_REF_BYTES).all(|piece| Piece::parse(piece).is_some()))
            .then_some(Self(bytes))
    }
}

impl Iterator for Pieces<'_> {
    type Item = Piece;

    fn next(&mut self) -> Option<Piece> {
        Piece::parse(self.0.split_off(..PIECE_REF_BYTES)?)
    }
}

/// The header of a piece. It holds the key, so that the sweep can look that up and see whether anything still
/// points to the piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PieceHead<'a> {
    /// The allocation's generation.
    pub generation: u64,
    /// The key whose value this is part of.
    pub key: &'a [u8],
}

impl<'a> PieceHead<'a> {
    /// The size of a head, and so where the value's bytes start.
    pub const fn bytes(key_bytes: usize) -> usize {
        16 + round_to_word(key_bytes)
    }

    /// The size of a piece's allocation, with its header and padding.
    pub const fn allocation_bytes(key_bytes: usize, value_bytes: usize) -> u64 {
        ((Self::bytes(key_bytes) + value_bytes) as u64).next_multiple_of(EXTENT_UNIT_BYTES)
    }

    /// The head as it is stored.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes =
            [&self.generation.to_le_bytes(), &(self.key.len() as u64).to_le_bytes(), self.key].concat();
        bytes.resize(Self::bytes(self.key.len()), 0);
        bytes
    }

    /// Reads the head at the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (fixed, rest) = bytes.split_at_checked(16)?;
        let key_bytes = usize::try_from(word_at(fixed, 8)).ok().filter(|&len| len <= KEY_BYTES_MAX)?;
        Some(Self { generation: word_at(fixed, 0), key: rest.get(..key_bytes)? })
    }
}

/// Where a value's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// In the entry.
    Inline(&'a [u8]),
    /// In an extent.
    Extent(Pieces<'a>),
}

impl Body<'_> {
    /// The size of the value.
    pub fn bytes(self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            Self::Extent(pieces) => pieces.map(|piece| piece.len).sum(),
        }
    }
}

/// A value with its type tag and its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    /// The type tag, at most [`Value::TAG_MAX`]. Byte strings have 0.
    pub tag: u8,
    /// When the value ceases to exist, in milliseconds since 1970.
    pub expires_ms: Option<u64>,
    /// The bytes.
    pub body: Body<'a>,
}

impl<'a> Value<'a> {
    /// The largest type tag of a value.
    pub const TAG_MAX: u8 = Form::TAG_MASK as u8 - 1;

    /// `None` if `stored` is an intent, a child or malformed.
    #[inline]
    pub fn parse(stored: Stored<'a>) -> Option<Self> {
        let Stored { form, mut bytes } = stored;
        let tag = (form.0 & Form::TAG_MASK) as u8;
        if form.0 >= Form::INTENT || tag > Self::TAG_MAX {
            return None;
        }
        let expires_ms = if form.has(Form::EXPIRES) { Some(word_at(bytes.split_off(..8)?, 0)) } else { None };
        let body =
            if form.has(Form::EXTENT) { Body::Extent(Pieces::parse(bytes)?) } else { Body::Inline(bytes) };
        Some(Self { tag, expires_ms, body })
    }

    /// The value as it is stored.
    pub fn encode(&self) -> StoredBuf {
        let (mut form, mut out) = (u16::from(self.tag), Vec::new());
        if let Some(expires_ms) = self.expires_ms {
            form |= Form::EXPIRES;
            out.extend(expires_ms.to_le_bytes());
        }
        match self.body {
            Body::Inline(bytes) => out.extend_from_slice(bytes),
            Body::Extent(Pieces(bytes)) => {
                form |= Form::EXTENT;
                out.extend_from_slice(bytes);
            }
        }
        StoredBuf::new(form, out)
    }
}

/// Names a transaction's status record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TransactionId(pub [u8; 16]);

/// A transaction's provisional write. The key holds `new` if the transaction has committed, and otherwise
/// `old`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Intent<'a> {
    /// The transaction, whose status record says whether it has committed.
    pub transaction: TransactionId,
    /// What the key held before.
    pub old: Option<Stored<'a>>,
    /// What it holds after.
    pub new: Option<Stored<'a>>,
}

impl<'a> Intent<'a> {
    /// `None` if `stored` is not a well-formed intent.
    pub fn parse(stored: Stored<'a>) -> Option<Self> {
        let (head, mut rest) =
            stored.bytes.split_at_checked(INTENT_HEAD_BYTES).filter(|_| stored.form.is_intent())?;
        let mut side = |at| {
            let [form, len] = [at, at + 2].map(|at| u16::from_le_bytes(array_at(head, at)));
            let side = Stored { form: Form(form), bytes: rest.split_off(..usize::from(len))? };
            if form == ABSENT { Some(None) } else { Value::parse(side).map(|_| Some(side)) }
        };
        Some(Self { transaction: TransactionId(array_at(head, 0)), old: side(16)?, new: side(20)? })
    }

    /// The intent as it is stored.
    pub fn encode(&self) -> StoredBuf {
        let mut out = self.transaction.0.to_vec();
        for side in [self.old, self.new] {
            out.extend(side.map_or(ABSENT, |side| side.form.0).to_le_bytes());
            out.extend((side.map_or(0, |side| side.bytes.len()) as u16).to_le_bytes());
        }
        for side in [self.old, self.new].into_iter().flatten() {
            out.extend_from_slice(side.bytes);
        }
        StoredBuf::new(Form::INTENT, out)
    }
}

impl<'a> Stored<'a> {
    /// Every piece that this points to, on either side of an intent.
    pub fn pieces(self) -> impl Iterator<Item = Piece> + Clone + use<'a> {
        let sides = Intent::parse(self).map_or([Some(self), None], |intent| [intent.old, intent.new]);
        sides.into_iter().flat_map(|side| match side.and_then(Value::parse) {
            Some(Value { body: Body::Extent(pieces), .. }) => pieces,
            _ => Pieces::default(),
        })
    }

    /// False if [`Self::pieces`] is certainly empty.
    #[inline]
    pub fn may_have_pieces(self) -> bool {
        self.form.has(Form::EXTENT | Form::INTENT)
    }
}
