//! The last step of a commit, which runs in the background: resolving the intents and deleting the status record.

use std::time::Duration;

use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::{StoredBuf, TransactionId};
use futures_util::future::{join_all, try_join_all};

use super::{TreeKey, WRITES_IN_FLIGHT};
use crate::btree::{Outcome, OwnedTree, Tree};
use crate::intents::{Status, StatusTable, apply_decision};
use crate::remote::{Request, retry};

/// Cleans up after transaction `id`, which may have placed `intents`.
///
/// If this fails, whoever meets an intent resolves it, and the sweep does the rest.
pub async fn clean_up(owned: OwnedTree, id: TransactionId, intents: Vec<(TreeKey, StoredBuf)>) {
    let tree = owned.tree();
    if let Err(error) = retry!(tree.request, try_clean_up(tree, id, &intents).await) {
        tree.request.ask_for_sweep(&error);
    }
}

async fn try_clean_up(tree: Tree<'_>, id: TransactionId, intents: &[(TreeKey, StoredBuf)]) -> Result<()> {
    let statuses = StatusTable::of(&tree);
    // The record decides, and not what the commit believed: a crash may have undone its decision.
    let has_committed = statuses.await_decision(id, Duration::ZERO).await?;
    let (mut outcomes, mut dropped_bucket) = (Vec::with_capacity(intents.len()), None);
    for intents in intents.chunks(WRITES_IN_FLIGHT) {
        let owned = tree.fork();
        let resolving = intents.iter().map(|((reference, key), intent)| {
            let tree = owned.tree().other(*reference);
            async move { apply_decision(&tree, key, intent.get(), has_committed).await }
        });
        for outcome in join_all(resolving.collect::<Vec<_>>()).await {
            match outcome {
                Err(error) if error.kind() == ErrorKind::NoSuchBucket => dropped_bucket = Some(error),
                outcome => outcomes.push(outcome?),
            }
        }
    }
    if has_committed {
        // The leaves of a bucket that is being dropped can still be read, so its intents still need the record.
        dropped_bucket.map_or(Ok(()), Err)?;
        await_all_durable(&tree.request, &outcomes).await?;
        statuses.swap(id, Some(Status::Committed), None).await.map_err(Error::harmless)?;
    }
    Ok(())
}

/// Waits for all these writes to be durable, on all their servers at once.
pub async fn await_all_durable(request: &Request<'_>, outcomes: &[Outcome]) -> Result<()> {
    let pending = outcomes.iter().filter(|outcome| !request.is_durable(&outcome.session, outcome.stamp));
    let waits: Vec<_> =
        pending.map(|outcome| request.await_durable(&outcome.session, outcome.stamp)).collect();
    try_join_all(waits).await.map(drop)
}
