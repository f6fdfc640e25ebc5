//! Values as users see them.

use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{StoredBuf, Value};

use crate::btree::Version;

/// What is known about a value, apart from its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// A type for layers above to use. Plain byte strings have 0, and those from [`Attributes::HASH_TAG`] up are reserved.
    ///
    /// A write with a reserved tag fails with `InvalidInput` unless its bytes are a Redis collection of that type.
    /// A small collection can be copied to any key. A large one keeps its elements elsewhere, so its bytes can only
    /// be written back to the key that still holds them, such as with another deadline.
    pub tag: u8,
    /// When the key ceases to exist, in milliseconds since 1970.
    pub expires_ms: Option<u64>,
}

impl Attributes {
    /// The largest tag.
    pub const TAG_MAX: u8 = Value::TAG_MAX;

    /// The tag of a Redis hash.
    pub const HASH_TAG: u8 = Self::TAG_MAX - 1;
    /// The tag of a Redis sorted set.
    pub const SORTED_SET_TAG: u8 = Self::TAG_MAX;

    /// Whether the value is a Redis hash or sorted set, whose bytes mean something only to the Redis server.
    /// Reads that do not return attributes refuse such a key, and scans that do not pass over it.
    #[inline]
    pub fn is_collection(&self) -> bool {
        self.tag >= Self::HASH_TAG
    }

    pub(crate) fn ensure_string(&self, key: &[u8]) -> Result<()> {
        if !self.is_collection() {
            return Ok(());
        }
        let kind = if self.tag == Self::HASH_TAG { "hash" } else { "sorted set" };
        Err(ErrorKind::InvalidInput.because(format_args!(
            "key \"{}\" holds a Redis {kind}, and not a string; read it with a Redis client",
            key.escape_ascii()
        )))
    }

    /// A value of this type, with this deadline.
    pub fn new(tag: u8, expires_ms: Option<u64>) -> Self {
        Self { tag, expires_ms }
    }
}

/// A value with its attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<V = Vec<u8>> {
    /// The bytes.
    pub value: V,
    /// Their type and deadline.
    pub attributes: Attributes,
}

impl<V: AsRef<[u8]>> Item<V> {
    /// A byte string that does not expire.
    pub fn plain(value: V) -> Self {
        Self { value, attributes: Attributes::default() }
    }

    /// The same item, borrowing its bytes.
    pub fn as_ref(&self) -> Item<&[u8]> {
        Item { value: self.value.as_ref(), attributes: self.attributes }
    }
}

impl Item<&[u8]> {
    pub(crate) fn to_vec(self) -> Item {
        Item { value: self.value.to_vec(), attributes: self.attributes }
    }
}

/// What a key's entry says of its value. Finding that out never reads a large value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The value's length.
    pub len: usize,
    /// Its type and deadline.
    pub attributes: Attributes,
}

impl Summary {
    pub(crate) fn of(item: &Item) -> Self {
        Self { len: item.value.len(), attributes: item.attributes }
    }
}

/// What a key held at one moment, for a later write that depends on it.
#[derive(Clone, Debug)]
pub struct Observed<T = Item> {
    /// The value, unless the key was absent or had expired.
    pub item: Option<T>,
    /// Changes with every write of the key, and sometimes without one.
    pub version: Version,
    pub(crate) stored: Option<StoredBuf>,
}
