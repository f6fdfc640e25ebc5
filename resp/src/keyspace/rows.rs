//! The rows of a large collection: their keys and values in the hidden bucket.
//!
//! A row's key is the collection's id, a byte that names an index, whatever that index sorts by, and the element's
//! name (a field or a member). A name that is too long for a key is cut, and followed by its SHA-256. The whole
//! name then goes in front of the row's value. Such keys sort in the order of their names, except among names that
//! were cut to the same bytes.

use farleaf_compute::engine::{Error, ErrorKind, Result, Runtime};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::View;
use crate::protocol::Outcome;

/// How much of a name goes into a key. It leaves room for the id, a score and a digest.
pub const NAME_BYTES_MAX: usize = 960;
/// What the keys of owner records start with.
pub const OWNERS: &[u8] = b"o";
/// The index that every type has, whose rows hold the values.
pub const BY_NAME: u8 = b'n';

/// A field and its value, or a member and its score.
pub type Element = (Vec<u8>, Vec<u8>);

/// Names a large collection. It is random, so a later collection under the same key never
/// finds the rows of an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Id([u8; 16]);

impl Id {
    pub fn new(runtime: &dyn Runtime) -> Self {
        Self((u128::from(runtime.random()) << 64 | u128::from(runtime.random())).to_le_bytes())
    }

    pub fn from_owner_key(key: &[u8]) -> Option<Self> {
        key.strip_prefix(OWNERS)?.try_into().ok().map(Self)
    }

    pub fn owner_key(self) -> Vec<u8> {
        [OWNERS, &self.0].concat()
    }

    /// What the keys of all its rows start with.
    pub fn all_rows(self) -> Vec<u8> {
        [&b"e"[..], &self.0].concat()
    }

    /// What the keys of the rows of one index start with.
    pub fn index(self, index: u8) -> Vec<u8> {
        [&b"e"[..], &self.0, &[index]].concat()
    }
}

/// Writes the rows by which a data type finds elements in another order than by name.
pub struct IndexRows<'v> {
    view: &'v mut View,
    id: Id,
}

impl<'v> IndexRows<'v> {
    pub(super) fn new(view: &'v mut View, id: Id) -> Self {
        Self { view, id }
    }

    /// Lists `name` in `index`, ordered by `sort_key` and then by name. A sort key has at most 8 bytes.
    pub fn add(&mut self, index: u8, sort_key: &[u8], name: &[u8]) -> Outcome {
        self.view.write_hidden(&self.key(index, sort_key, name), Some(&value(name, &[])))
    }

    pub fn delete(&mut self, index: u8, sort_key: &[u8], name: &[u8]) -> Outcome {
        self.view.write_hidden(&self.key(index, sort_key, name), None)
    }

    fn key(&self, index: u8, sort_key: &[u8], name: &[u8]) -> Vec<u8> {
        key([&self.id.index(index), sort_key].concat(), name)
    }
}

/// The key of the row for `name`, among the rows whose keys start with `prefix`.
pub fn key(mut prefix: Vec<u8>, name: &[u8]) -> Vec<u8> {
    prefix.extend_from_slice(cut(name));
    if name.len() > NAME_BYTES_MAX {
        prefix.extend(Sha256::digest(name));
    }
    prefix
}

/// The part of a name that goes into a key.
pub fn cut(name: &[u8]) -> &[u8] {
    &name[..name.len().min(NAME_BYTES_MAX)]
}

/// What a row stores for this name and value.
pub fn value(name: &[u8], value: &[u8]) -> Vec<u8> {
    if name.len() > NAME_BYTES_MAX {
        [&(name.len() as u32).to_le_bytes(), name, value].concat()
    } else {
        value.to_vec()
    }
}

/// The inverse of [`key`] and [`value`], given the key without its prefix.
pub fn decode(suffix: &[u8], stored: Vec<u8>) -> Result<Element> {
    if suffix.len() <= NAME_BYTES_MAX {
        return Ok((suffix.to_vec(), stored));
    }
    let parts = stored
        .split_first_chunk()
        .and_then(|(len, rest)| rest.split_at_checked(u32::from_le_bytes(*len) as usize));
    parts.map(|(name, value)| (name.to_vec(), value.to_vec())).ok_or_else(malformed)
}

pub fn malformed() -> Error {
    Error::new(
        ErrorKind::Corrupt,
        "the key has the tag of a hash or sorted set, but another format; delete it",
    )
}
