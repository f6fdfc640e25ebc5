//! Strictly serializable transactions, built on single-key writes so that they need no recovery of their own.
//!
//! A transaction reads freely and keeps its writes to itself. To commit, it swaps each key that it writes
//! for an *intent* holding both the old and the new value, checks that all else it read still stands, and
//! then swaps its status record from pending to committed. That one swap decides. Whoever meets an intent
//! looks the status up, and resolves the intent the same way as anybody else would.
//!
//! In `sync` and `buffered` alike, intents are durable before the decision, the decision before any intent
//! is resolved, and their resolution before the status record goes.

mod commit;
mod intent;
mod reads;
mod status;

use std::collections::BTreeMap;

use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Error, ErrorKind};

pub use self::commit::Draft;
pub use self::reads::RangeRead;
pub use self::status::{Spares, Status};
use crate::Item;

/// A key of some bucket.
pub type Key = (TreeRef, Vec<u8>);
/// What a transaction will store, or delete.
pub type Writes = BTreeMap<Key, Option<Item>>;

pub fn conflict(why: &str) -> Error {
    ErrorKind::Conflict
        .because(format_args!("the transaction conflicts with another write: {why}; run it again"))
}
