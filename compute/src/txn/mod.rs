//! Strictly serializable, optimistic transactions.
//!
//! They are built from conditional writes of single keys, so they need no recovery protocol of their own. A
//! transaction reads freely, and buffers its writes in a [`Draft`]. If all its keys are in one leaf, it commits as
//! one atomic write to that leaf. Otherwise it takes four steps:
//!
//! 1. Swap each key that it writes for an intent, which holds the old and the new value; see [`crate::intents`].
//! 2. Check that everything else that it read is unchanged.
//! 3. Swap its status record from pending to committed. That one write is the commit point.
//! 4. In the background, resolve the intents, and then delete the status record.
//!
//! In `sync` and `buffered` mode alike, the intents are durable before the decision, the decision before any intent
//! is resolved, and their resolution before the status record is deleted.

mod cleanup;
mod commit;
mod draft;
mod range_read;
mod read_set;
mod status_pool;

use std::collections::BTreeMap;

use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Error, ErrorKind};

pub use self::draft::{Draft, KEYS_MAX, VALUE_BYTES_MAX};
pub use self::status_pool::StatusPool;
use crate::kv::Item;

/// A key of some tree.
type TreeKey = (TreeRef, Vec<u8>);
/// What a transaction will store under each key. `None` deletes it.
type WriteSet = BTreeMap<TreeKey, Option<Item>>;

/// How many intents are placed, or resolved, at once.
const WRITES_IN_FLIGHT: usize = 64;
/// How many keys are read, or validated, at once.
const READS_IN_FLIGHT: usize = 64;

fn conflict(why: &str) -> Error {
    ErrorKind::Conflict
        .because(format_args!("the transaction conflicts with another write: {why}; run it again"))
}
