//! The keys and values of a large collection in the hidden bucket.
//!
//! A name (a field or a member) that is too long for a key is cut, and followed by its SHA-256. The whole name
//! then goes in front of the value. Such keys sort rightly, except among names that were cut to the same bytes.

use farleaf_compute::engine::{Error, ErrorKind, Result, Runtime};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// With the id, a score and a digest, this fits a key.
pub const NAME_BYTES_MAX: usize = 960;
pub const OWNERS: &[u8] = b"o";

/// A field and its value, or a member and its score.
pub type Element = (Vec<u8>, Vec<u8>);

/// Names a large collection. It is random, so that no later one inherits its elements.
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

    /// What the keys of all its elements start with.
    pub fn elements(self) -> Vec<u8> {
        [&b"e"[..], &self.0].concat()
    }

    pub fn by_name(self) -> Vec<u8> {
        [&b"e"[..], &self.0, b"n"].concat()
    }

    pub fn by_rank(self) -> Vec<u8> {
        [&b"e"[..], &self.0, b"r"].concat()
    }
}

pub fn key(mut prefix: Vec<u8>, name: &[u8]) -> Vec<u8> {
    prefix.extend_from_slice(cut(name));
    if name.len() > NAME_BYTES_MAX {
        prefix.extend(Sha256::digest(name));
    }
    prefix
}

pub fn cut(name: &[u8]) -> &[u8] {
    &name[..name.len().min(NAME_BYTES_MAX)]
}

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
