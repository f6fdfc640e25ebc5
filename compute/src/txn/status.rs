//! Status records, in a hidden tree. A transaction with no record has aborted.
//!
//! So a record is made before the first intent, ahead of time; aborting is deleting it; and a pending one
//! may be deleted by anybody at any time, at the price of one retry.

use std::time::Duration;

use farleaf_common::{Error, Mark, Result};
use farleaf_layout::{Stored, TransactionId, TreeId, word_at};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::op::{Op, persist};
use crate::tree::{Change, Condition, Effect, Era, Outcome, Verdict};

/// What a status record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// The count goes up while the owner is at work, so that others wait for it.
    Pending(u64),
    Committed,
}

impl Status {
    pub fn parse(stored: Stored<'_>) -> Self {
        stored.bytes.try_into().map_or(Self::Committed, |count| Self::Pending(u64::from_le_bytes(count)))
    }

    fn to_bytes(self) -> Vec<u8> {
        if let Self::Pending(count) = self { count.to_le_bytes().to_vec() } else { Vec::new() }
    }
}

/// A pending record that is being made, or has been.
pub struct Spare {
    made_at: Duration,
    id: oneshot::Receiver<Result<TransactionId>>,
}

/// Records that transactions made and turned out not to need.
#[derive(Default)]
pub struct Spares(Mutex<Vec<Spare>>);

impl Spares {
    pub fn keep(&self, spare: Spare) {
        self.0.lock().push(spare);
    }
}

impl<'a> Op<'a> {
    pub fn on_statuses(&self) -> Self {
        self.on(self.cluster.built_in(TreeId::TRANSACTIONS))
    }

    /// How long a pending record may stay the same before those who wait for it abort it.
    pub(super) fn grace(&self) -> Duration {
        self.cluster.settings.lease / 10
    }

    /// A record for a transaction that has just begun. It is made while the transaction reads.
    pub(super) fn spare(&self) -> Spare {
        self.cluster.spares.0.lock().pop().unwrap_or_else(|| {
            let ((made, id), call) = (oneshot::channel(), self.fork());
            self.spawn(async move { drop(made.send(call.op().make_status().await)) });
            Spare { made_at: self.runtime().now(), id }
        })
    }

    /// Ids are random first, which settles who waits for whom; the time follows, for the sweep.
    async fn make_status(&self) -> Result<TransactionId> {
        persist!(self, {
            let id = TransactionId(
                (u128::from(self.runtime().wall_ms()) << 64 | u128::from(self.runtime().random()))
                    .to_le_bytes(),
            );
            self.swap_status(id, None, Some(Status::Pending(0))).await.map(|_| id).map_err(Error::harmless)
        })
    }

    /// The sweep deletes pending records that are older than a lease, so spares are not kept for long.
    fn is_stale(&self, spare: &Spare) -> bool {
        self.runtime().now() > spare.made_at + self.cluster.settings.lease / 2
    }

    pub fn is_abandoned(&self, id: TransactionId) -> bool {
        self.runtime().wall_ms().abs_diff(word_at(&id.0, 8)) > self.cluster.settings.lease.as_millis() as u64
    }

    pub(super) async fn claim_spare(&self, spare: Spare) -> Result<TransactionId> {
        if self.is_stale(&spare) {
            self.cluster.spares.keep(spare);
            self.discard_spares(false);
        } else if let Ok(Ok(id)) = spare.id.await {
            return Ok(id);
        }
        self.make_status().await
    }

    /// Deletes the stale spares, or all of them, in the background.
    pub fn discard_spares(&self, all: bool) {
        let stale: Vec<_> =
            self.cluster.spares.0.lock().extract_if(.., |spare| all || self.is_stale(spare)).collect();
        for Spare { id, .. } in stale {
            let call = self.fork();
            self.spawn(async move {
                if let Ok(Ok(id)) = id.await
                    && let Err(error) = call.op().swap_status(id, Some(Status::Pending(0)), None).await
                {
                    call.op().leave_to_sweep(&error);
                }
            });
        }
    }

    pub async fn swap_status(
        &self,
        id: TransactionId,
        old: Option<Status>,
        new: Option<Status>,
    ) -> Result<Outcome> {
        let [old, new] = [old, new].map(|status| status.map(Status::to_bytes));
        self.on_statuses()
            .write(
                Change::swap(&id.0, old.as_deref().map(Stored::plain), new.as_deref().map(Stored::plain)),
                None,
            )
            .await
    }

    /// The decision. With an `era`, it is refused if a snapshot has been opened since.
    pub(super) async fn commit_status(
        &self,
        id: TransactionId,
        pending: Status,
        era: Option<Era>,
    ) -> Result<Outcome> {
        let [old, new] = [pending, Status::Committed].map(Status::to_bytes);
        let (old, effect) = (Stored::plain(&old), Effect::Store(Some(Stored::plain(&new))));
        let condition = era.map_or(Condition::Exactly(Some(old)), |era| Condition::ExactlyInEra(old, era));
        self.on_statuses().write(Change { key: &id.0, condition, effect }, None).await
    }

    /// The record as it is now. If it is not pending, no crash can change that.
    pub(super) async fn status(&self, id: TransactionId) -> Result<Option<Status>> {
        let seen = self.on_statuses().lookup(&id.0).await?;
        let status = seen.stored().map(Status::parse);
        if !matches!(status, Some(Status::Pending(_))) {
            self.await_durable(&seen.image.session, seen.stamp).await?;
        }
        Ok(status)
    }

    /// Whether a transaction has committed, for good. It is aborted if it shows no life for `patience`.
    pub(super) async fn has_committed(&self, id: TransactionId, patience: Duration) -> Result<bool> {
        let mut last_sign = None;
        loop {
            let pending = match self.status(id).await? {
                Some(pending @ Status::Pending(_)) => pending,
                decided => return Ok(decided.is_some()),
            };
            let now = self.runtime().now();
            last_sign = last_sign.filter(|&(last, _)| last == pending).or(Some((pending, now)));
            if last_sign.is_some_and(|(_, since)| now < since + patience) {
                self.pause(&"a transaction to end").await?;
            } else if let Verdict::Applied { .. } =
                self.swap_status(id, Some(pending), None).await.map_err(Error::harmless)?.verdict
                && !patience.is_zero()
            {
                Mark::TransactionAborted.hit();
            }
        }
    }
}
