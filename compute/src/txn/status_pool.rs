//! Pending status records that are created ahead of need.
//!
//! A commit needs its record before its first intent. Creating it in the background while the transaction reads
//! takes those round trips off the commit. A transaction that turns out not to need its record leaves it here for
//! the next.

use std::time::Duration;

use farleaf_common::Result;
use farleaf_layout::TransactionId;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::btree::Tree;
use crate::intents::{Status, StatusTable};

/// A pending record that is being created, or has been.
pub struct SpareStatus {
    created_at: Duration,
    id: oneshot::Receiver<Result<TransactionId>>,
}

impl SpareStatus {
    /// The sweep deletes pending records that are older than a lease, so a spare is not used for that long.
    fn is_stale(&self, tree: &Tree<'_>) -> bool {
        tree.request.runtime().now() > self.created_at + tree.request.settings().lease / 2
    }
}

/// A client's unused records.
#[derive(Default)]
pub struct StatusPool(Mutex<Vec<SpareStatus>>);

impl StatusPool {
    /// An unused record, or else one that starts to be created now.
    pub(super) fn take(&self, tree: &Tree<'_>) -> SpareStatus {
        self.0.lock().pop().unwrap_or_else(|| {
            let ((created, id), owned) = (oneshot::channel(), tree.fork());
            tree.request
                .spawn(async move { drop(created.send(StatusTable::of(&owned.tree()).create().await)) });
            SpareStatus { created_at: tree.request.runtime().now(), id }
        })
    }

    pub(super) fn put_back(&self, spare: SpareStatus) {
        self.0.lock().push(spare);
    }

    /// The id of `spare` once it exists. If it is stale, or could not be created, the id of a new record.
    pub(super) async fn await_id(&self, tree: &Tree<'_>, spare: SpareStatus) -> Result<TransactionId> {
        if spare.is_stale(tree) {
            self.put_back(spare);
            self.discard_stale(tree);
        } else if let Ok(Ok(id)) = spare.id.await {
            return Ok(id);
        }
        StatusTable::of(tree).create().await
    }

    /// Deletes, in the background, the records that are too old to use.
    pub fn discard_stale(&self, tree: &Tree<'_>) {
        self.discard(tree, |spare| spare.is_stale(tree));
    }

    /// Deletes all the records in the background.
    pub fn discard_all(&self, tree: &Tree<'_>) {
        self.discard(tree, |_| true);
    }

    fn discard(&self, tree: &Tree<'_>, should_discard: impl Fn(&SpareStatus) -> bool) {
        let discarded: Vec<_> = self.0.lock().extract_if(.., |spare| should_discard(spare)).collect();
        for SpareStatus { id, .. } in discarded {
            let owned = tree.fork();
            tree.request.spawn(async move {
                let tree = owned.tree();
                if let Ok(Ok(id)) = id.await
                    && let Err(error) = StatusTable::of(&tree).swap(id, Some(Status::Pending(0)), None).await
                {
                    tree.request.ask_for_sweep(&error);
                }
            });
        }
    }
}
