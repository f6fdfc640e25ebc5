//! Intents, and what any reader or writer does when it meets one.
//!
//! While a transaction commits, each key that it writes holds an *intent*: an entry with the transaction's id, the
//! key's old value and its new one. Which of the two counts depends on the transaction's record in the
//! [`StatusTable`]. To *resolve* an intent is to wait until that record is decided, and then replace the intent with
//! the right value. Anybody may do that, so a transaction whose client has died blocks nobody for long.
//!
//! How a transaction places its intents and reaches its decision is in [`crate::txn`].

mod status_table;

use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_layout::{Intent, Stored, StoredBuf};

pub use self::status_table::{Status, StatusTable};
use crate::btree::{Change, Outcome, Tree, Write};

pub fn parse<'a>(key: &[u8], stored: Stored<'a>) -> Result<Intent<'a>> {
    let malformed =
        || ErrorKind::Corrupt.because(format_args!("key \"{}\" has a malformed intent", key.escape_ascii()));
    Intent::parse(stored).ok_or_else(malformed)
}

/// Waits for the intent's transaction to end, and replaces the intent with the outcome.
///
/// A reader cannot just take the old value of a pending intent. The transaction may already have validated its
/// reads, which places it before the reader in the serial order.
pub async fn resolve(tree: &Tree<'_>, key: &[u8], intent: Stored<'_>) -> Result<()> {
    resolve_within(tree, key, intent, StatusTable::of(tree).liveness_timeout()).await
}

/// Like [`resolve`]. The transaction is aborted if its status record stays unchanged for `patience`.
#[boxed]
pub async fn resolve_within<'c>(
    tree: &'c Tree<'c>,
    key: &[u8],
    intent: Stored<'c>,
    patience: Duration,
) -> Result<()> {
    tree.request.check_deadline(&"transactions on the same key to end")?;
    let (owned, key, intent) =
        (tree.fork_for(tree.request.wait_limit()), key.to_vec(), StoredBuf::from(intent));
    // Readers come here too. Their futures may be dropped at any point, which a write must survive.
    let resolving = tree.request.run_to_completion(async move {
        let (tree, transaction) = (owned.tree(), parse(&key, intent.get())?.transaction);
        let has_committed = StatusTable::of(&tree).await_decision(transaction, patience).await?;
        Mark::IntentResolved.hit();
        apply_decision(&tree, &key, intent.get(), has_committed).await.map(drop)
    });
    resolving.await
}

/// Starts to resolve an intent, and does not wait. A transaction that yields to another calls this, since that
/// other may be dead, and would then be yielded to for ever.
pub fn resolve_in_background(tree: &Tree<'_>, key: &[u8], intent: Stored<'_>) {
    let (owned, key, intent) = (tree.fork_unmetered(), key.to_vec(), StoredBuf::from(intent));
    tree.request.spawn(async move { drop(resolve(&owned.tree(), &key, intent.get()).await) });
}

/// Replaces an intent with its new value or its old one, unless somebody has done so already.
///
/// A missing status record reads as "aborted", though it may also mean that the transaction has committed and cleaned
/// up. But then the intent is durably gone, so the swap fails and nothing is undone.
pub async fn apply_decision(
    tree: &Tree<'_>,
    key: &[u8],
    intent: Stored<'_>,
    has_committed: bool,
) -> Result<Outcome> {
    let Intent { old, new, .. } = parse(key, intent)?;
    let change = Change::swap(key, Some(intent), if has_committed { new } else { old });
    tree.apply(&Write::Key(change)).await.map_err(Error::harmless)
}

/// The value that `stored` stood for in snapshot `epoch`. For an intent, the status record is read in the same
/// snapshot, so nothing is waited for.
pub async fn value_as_of<'s>(
    tree: &Tree<'_>,
    key: &[u8],
    stored: Stored<'s>,
    epoch: u64,
) -> Result<Option<Stored<'s>>> {
    if !stored.form.is_intent() {
        return Ok(Some(stored));
    }
    let Intent { transaction, old, new } = parse(key, stored)?;
    let status = StatusTable::of(tree).get_as_of(transaction, epoch).await?;
    Ok(if status == Some(Status::Committed) { new } else { old })
}
