//! Keys and values as users know them, on top of a tree of stored bytes.
//!
//! A [`Store`] adds to a [`Tree`]:
//!
//! - the encoding of values, with their tags and deadlines, in the leaf or in an extent;
//! - expiry: a key whose deadline has passed reads as absent;
//! - resolving the intents of transactions, so that callers never see one;
//! - retries, and in `sync` mode the wait until an answer is durable.
//!
//! Each operation on one key is linearizable.

mod item;
mod page;
mod read;
mod scan;
mod snapshot;
mod write;

use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{Stored, Value};

pub use self::item::{Attributes, Item, Observed, Summary};
pub use self::page::{NoRoom, Page, PageRequest, Reserve, Row};
pub use self::read::Loaded;
pub use self::scan::Scanner;
pub use self::snapshot::OpenSnapshot;
pub use self::write::Encoded;
use crate::btree::Tree;

/// The keys and values of one bucket, as seen by one request.
#[derive(Clone, Copy)]
pub struct Store<'a> {
    pub tree: Tree<'a>,
}

impl<'a> Store<'a> {
    #[inline]
    pub fn new(tree: Tree<'a>) -> Self {
        Self { tree }
    }

    #[inline]
    pub fn check_key(&self, key: &[u8]) -> Result<()> {
        match self.tree.geometry().key_bytes_max {
            most if key.len() <= most => Ok(()),
            most => Err(ErrorKind::InvalidInput.because(format_args!(
                "the key has {} bytes, and the limit is {most}; shorten it, or use a hash of it",
                key.len()
            ))),
        }
    }

    /// Fails if the key, the value or the tag is over its limit.
    #[inline]
    pub fn check_write(&self, key: &[u8], item: Option<Item<&[u8]>>) -> Result<()> {
        self.check_key(key)?;
        let most = self.tree.geometry().value_bytes_max;
        match item {
            Some(Item { value, .. }) if value.len() > most => {
                Err(ErrorKind::InvalidInput.because(format_args!(
                    "the value has {} bytes, and the limit is {most}; split it, or store it as an object",
                    value.len()
                )))
            }
            Some(Item { attributes: Attributes { tag, .. }, .. }) if tag > Attributes::TAG_MAX => {
                Err(ErrorKind::InvalidInput
                    .because(format_args!("the tag is {tag}, and the limit is {}", Attributes::TAG_MAX)))
            }
            _ => Ok(()),
        }
    }

    /// Whether a value is stored in its leaf. A larger one goes in an extent.
    #[inline]
    pub fn fits_in_leaf(&self, value: &[u8]) -> bool {
        value.len() <= self.tree.geometry().inline_bytes_max
    }

    /// Whether an entry holds a value whose deadline has passed.
    pub fn is_expired(&self, stored: Stored<'_>) -> bool {
        Value::parse(stored).is_some_and(|value| self.tree.request.has_passed(value.expires_ms))
    }
}

fn parse_value<'s>(key: &[u8], stored: Stored<'s>) -> Result<Value<'s>> {
    Value::parse(stored).ok_or_else(|| {
        ErrorKind::Corrupt.because(format_args!(
            "the entry of key \"{}\" is not a value; run `farleaf check`",
            key.escape_ascii()
        ))
    })
}
