//! The status records of transactions. They are the keys of a built-in tree, by transaction id.
//!
//! A transaction with no record has aborted. So a record is created before the transaction's first intent, and
//! aborting is deleting it. Anybody may delete a pending record at any time, which only costs its owner a retry.

use std::time::Duration;

use farleaf_common::{Error, Mark, Result};
use farleaf_layout::{Stored, TransactionId, TreeId, word_at};

use crate::btree::{Change, Condition, Cursor, Effect, Outcome, ServerEpoch, Tree, Write};
use crate::key_range::KeyRange;
use crate::remote::retry;

/// What a status record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Not decided yet. The owner raises the count as a heartbeat, so that others go on waiting for it.
    Pending(u64),
    Committed,
}

impl Status {
    fn parse(stored: Stored<'_>) -> Self {
        stored.bytes.try_into().map_or(Self::Committed, |count| Self::Pending(u64::from_le_bytes(count)))
    }

    fn to_bytes(self) -> Vec<u8> {
        if let Self::Pending(count) = self { count.to_le_bytes().to_vec() } else { Vec::new() }
    }
}

#[derive(Clone, Copy)]
pub struct StatusTable<'a>(Tree<'a>);

impl<'a> StatusTable<'a> {
    /// The cluster's one status table, under the same request as `any_tree`.
    pub fn of(any_tree: &Tree<'a>) -> Self {
        Self(any_tree.other(any_tree.request.cluster.built_in_tree(TreeId::TRANSACTIONS)))
    }

    /// How long a pending record may stay unchanged before those who wait for it abort its transaction.
    pub fn liveness_timeout(&self) -> Duration {
        self.0.request.settings().lease / 10
    }

    /// Creates a pending record under a new id.
    ///
    /// An id starts with random bytes, which decide who yields to whom. The time of creation follows, for the sweep.
    pub async fn create(&self) -> Result<TransactionId> {
        let runtime = self.0.request.runtime();
        retry!(self.0.request, {
            let id = u128::from(runtime.wall_ms()) << 64 | u128::from(runtime.random());
            let id = TransactionId(id.to_le_bytes());
            self.swap(id, None, Some(Status::Pending(0))).await.map(|_| id).map_err(Error::harmless)
        })
    }

    /// Whether a record was created more than a lease ago, by its creator's clock and this one.
    pub fn is_older_than_a_lease(&self, id: TransactionId) -> bool {
        let age_ms = self.0.request.runtime().wall_ms().abs_diff(word_at(&id.0, 8));
        age_ms > self.0.request.settings().lease.as_millis() as u64
    }

    /// Replaces exactly `old` with `new`. `None` is an absent record.
    pub async fn swap(&self, id: TransactionId, old: Option<Status>, new: Option<Status>) -> Result<Outcome> {
        let [old, new] = [old, new].map(|status| status.map(Status::to_bytes));
        let change =
            Change::swap(&id.0, old.as_deref().map(Stored::plain), new.as_deref().map(Stored::plain));
        self.0.apply(&Write::Key(change)).await
    }

    /// The snapshot epoch of the server that has this record, for [`Self::commit`].
    pub async fn server_epoch(&self, id: TransactionId) -> Result<ServerEpoch> {
        self.0.server_epoch(&id.0).await
    }

    /// The commit point: swaps `pending` for committed. With an `epoch`, that is refused if a snapshot has been
    /// opened since it was read.
    pub async fn commit(
        &self,
        id: TransactionId,
        pending: Status,
        epoch: Option<ServerEpoch>,
    ) -> Result<Outcome> {
        let [old, new] = [pending, Status::Committed].map(Status::to_bytes);
        let (old, effect) = (Stored::plain(&old), Effect::Store(Some(Stored::plain(&new))));
        let condition =
            epoch.map_or(Condition::Exactly(Some(old)), |epoch| Condition::ExactlyInEpoch(old, epoch));
        self.0.apply(&Write::Key(Change { key: &id.0, condition, effect })).await
    }

    /// The record as it is now. Unless it is pending, this first waits until no crash can change the answer.
    pub async fn get(&self, id: TransactionId) -> Result<Option<Status>> {
        let found = self.0.lookup(&id.0).await?;
        let status = found.stored().map(Status::parse);
        if !matches!(status, Some(Status::Pending(_))) {
            self.0.request.await_durable(found.session(), found.stamp).await?;
        }
        Ok(status)
    }

    /// Whether there is a record now. It does not wait for a disk.
    pub async fn contains(&self, id: TransactionId) -> Result<bool> {
        Ok(self.0.lookup(&id.0).await?.stored().is_some())
    }

    /// The record as it was in snapshot `epoch`.
    pub async fn get_as_of(&self, id: TransactionId, epoch: u64) -> Result<Option<Status>> {
        Ok(self.0.lookup_as_of(&id.0, epoch).await?.stored().map(Status::parse))
    }

    /// Every record.
    pub async fn list(&self) -> Result<Vec<(TransactionId, Status)>> {
        let (mut records, mut cursor) = (Vec::new(), Cursor::new(KeyRange::default(), false, None));
        while cursor.advance(self.0).await? {
            let entry = cursor.entry();
            records.extend(entry.key.try_into().map(|id| (TransactionId(id), Status::parse(entry.stored))));
        }
        Ok(records)
    }

    /// Waits until a transaction is durably decided, and returns whether it committed. It aborts a transaction whose
    /// record stays unchanged for `patience`.
    pub async fn await_decision(&self, id: TransactionId, patience: Duration) -> Result<bool> {
        let mut last_heartbeat = None;
        loop {
            let pending = match self.get(id).await? {
                Some(pending @ Status::Pending(_)) => pending,
                decided => return Ok(decided.is_some()),
            };
            let now = self.0.request.runtime().now();
            last_heartbeat = last_heartbeat.filter(|&(last, _)| last == pending).or(Some((pending, now)));
            if last_heartbeat.is_some_and(|(_, since)| now < since + patience) {
                self.0.request.pause(&"a transaction to end").await?;
                continue;
            }
            let aborted = self.swap(id, Some(pending), None).await.map_err(Error::harmless)?;
            if aborted.verdict.is_applied() && !patience.is_zero() {
                Mark::TransactionAborted.hit();
            }
        }
    }
}
