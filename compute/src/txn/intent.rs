//! Meeting an intent.

use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_layout::{Intent, Stored, StoredBuf};

use super::Status;
use crate::op::{Call, Op};
use crate::tree::{Change, Outcome};

pub(super) fn parse<'a>(key: &[u8], stored: Stored<'a>) -> Result<Intent<'a>> {
    let malformed =
        || ErrorKind::Corrupt.because(format_args!("key \"{}\" has a malformed intent", key.escape_ascii()));
    Intent::parse(stored).ok_or_else(malformed)
}

impl Op<'_> {
    /// Waits for the intent's transaction to end, and replaces the intent with the outcome.
    ///
    /// A reader cannot just take the old value of a pending intent: the transaction may already have
    /// validated its reads, and so come before the reader.
    pub async fn resolve(&self, key: &[u8], intent: Stored<'_>) -> Result<()> {
        self.resolve_within(key, intent, self.grace()).await
    }

    /// The transaction is aborted if it shows no life for `patience`.
    #[boxed]
    pub(super) async fn resolve_within<'c>(
        &'c self,
        key: &[u8],
        intent: Stored<'c>,
        patience: Duration,
    ) -> Result<()> {
        self.expect_time(&"transactions on the same key to end")?;
        let (call, key, intent) = (self.fork_for(self.limit()), key.to_vec(), StoredBuf::from(intent));
        // Readers come here too, and they may be dropped at any point.
        let resolving = self.finish(async move {
            let op = call.op();
            let committed = op.has_committed(parse(&key, intent.get())?.transaction, patience).await?;
            Mark::IntentResolved.hit();
            op.settle(&key, intent.get(), committed).await.map(drop)
        });
        resolving.await
    }

    /// For one who gives way to a transaction that may be dead, and would otherwise do so for ever.
    pub(super) fn resolve_later(&self, key: &[u8], intent: Stored<'_>) {
        let (call, key, intent) =
            (Call::new(self.cluster, self.tree, None), key.to_vec(), StoredBuf::from(intent));
        self.spawn(async move { drop(call.op().resolve(&key, intent.get()).await) });
    }

    /// Replaces an intent with one of its sides, unless somebody has already.
    ///
    /// "No record" may also mean that the transaction committed and has cleaned up. But then the intent
    /// is durably gone, and this does nothing.
    pub(super) async fn settle(&self, key: &[u8], stored: Stored<'_>, committed: bool) -> Result<Outcome> {
        let Intent { old, new, .. } = parse(key, stored)?;
        self.write(Change::swap(key, Some(stored), if committed { new } else { old }), None)
            .await
            .map_err(Error::harmless)
    }

    /// What `stored` meant at snapshot `epoch`. The status record is read as of the same cut.
    pub async fn meaning_as_of<'s>(
        &self,
        key: &[u8],
        stored: Stored<'s>,
        epoch: u64,
    ) -> Result<Option<Stored<'s>>> {
        if !stored.form.is_intent() {
            return Ok(Some(stored));
        }
        let Intent { transaction, old, new } = parse(key, stored)?;
        let status =
            self.on_statuses().lookup_as_of(&transaction.0, epoch).await?.stored().map(Status::parse);
        Ok(if status == Some(Status::Committed) { new } else { old })
    }
}
