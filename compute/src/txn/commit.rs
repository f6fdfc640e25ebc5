//! Committing: one plain write if a leaf has all the keys, and otherwise intents and a decision.

use std::collections::BTreeSet;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::{Intent, Patch, StoredBuf, TransactionId};
use futures_util::future::{join, join_all, try_join_all};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::reads::Reads;
use super::status::Spare;
use super::{Key, Status, Writes, conflict, intent};
use crate::Item;
use crate::op::{Call, Op, persist};
use crate::tree::{Change, Condition, Effect, Era, Outcome, Verdict};
use crate::value::Encoded;

const WRITES_IN_FLIGHT: usize = 64;
/// A commit waits for this many other transactions at one key. It aborts those that come after them.
const RIVALS_AWAITED: u32 = 2;

/// A transaction before it commits.
pub struct Draft {
    pub call: Call,
    pub reads: Reads,
    pub writes: Writes,
    spare: Option<Spare>,
}

/// Every intent that may have been written.
type Placed = Mutex<Vec<(Key, StoredBuf)>>;

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(spare) = self.spare.take() {
            self.call.op().cluster.spares.keep(spare);
        }
    }
}

impl Draft {
    pub fn new(call: Call) -> Self {
        let spare = Some(call.op().spare());
        Self { call, reads: Reads::default(), writes: Writes::new(), spare }
    }

    #[boxed]
    pub async fn commit(mut self) -> Result<()> {
        let call = self.call.op().fork();
        let op = call.op();
        if self.writes.is_empty() {
            return self.reads.validate(op, &self.writes, None).await;
        }
        if persist!(op, self.commit_in_one_leaf(op).await)? {
            return Ok(());
        }
        let id = op.claim_spare(self.spare.take().unwrap_or_else(|| op.spare())).await?;
        let (placed, prepared) = (Placed::default(), Notify::new());
        let preparing = async {
            let outcome = self.prepare(op, id, &placed).await;
            prepared.notify_one();
            outcome
        };
        let (era, status) = join(preparing, show_life(op.fork(), id, &prepared)).await;
        let decided = match (era, status.clone()) {
            (Ok(era), Ok(pending)) => decide(op, id, pending, era).await,
            (Err(error), _) | (_, Err(error)) => Err(error.harmless()),
        };
        // Otherwise the caller's next transaction could give way to this one.
        if let (Err(ErrorKind::Conflict), Ok(pending)) = (decided.as_ref().map_err(Error::kind), status) {
            let _ = op.fork_for(op.grace() / 4).op().swap_status(id, Some(pending), None).await;
        }
        // Its cost is not the caller's, who does not wait for it.
        op.spawn(clean_up(Call::new(op.cluster, op.tree, None), id, placed.into_inner()));
        decided
    }

    /// False, with nothing done, if the keys do not all fit in one leaf.
    async fn commit_in_one_leaf(&self, op: Op<'_>) -> Result<bool> {
        let keys: BTreeSet<_> =
            self.reads.keys.keys().chain(self.writes.keys()).take(2 * Patch::EDITS_MAX + 1).collect();
        let (Some((tree, first)), Some((last_tree, last))) = (keys.first(), keys.last()) else {
            return Ok(false);
        };
        let op = op.on(*tree);
        let is_small = keys.len() <= Patch::EDITS_MAX
            && self.writes.values().flatten().all(|item| op.is_inline(item.as_ref()));
        if !is_small
            || tree != last_tree
            || !self.reads.ranges.is_empty()
            || op.cached_leaf(first) != op.cached_leaf(last)
        {
            return Ok(false);
        }
        let mut encoded = Vec::new();
        for &key in &keys {
            encoded.push(encode(op, &key.1, self.writes.get(key).and_then(Option::as_ref)).await?);
        }
        let mut changes = Vec::new();
        for (&key, encoded) in keys.iter().zip(&encoded) {
            let read = self.reads.keys.get(key).map(|(stored, _)| stored.as_ref().map(StoredBuf::get));
            let effect = if self.writes.contains_key(key) {
                Effect::Store(encoded.as_ref().map(Encoded::stored))
            } else {
                Effect::Keep
            };
            let must_be_live = self.writes.contains_key(key) && self.reads.write_deadline(key).is_some();
            let condition = match read {
                Some(Some(stored)) if must_be_live => Condition::Live(stored),
                Some(stored) => Condition::Exactly(stored),
                None => Condition::Settled,
            };
            changes.push(Change { key: &key.1, condition, effect });
        }
        loop {
            let Some((verdicts, outcome)) = op.write_atomically(&changes).await? else { return Ok(false) };
            match verdicts.iter().zip(&changes).find(|(verdict, _)| matches!(verdict, Verdict::Refused(_))) {
                None => return op.acknowledge(&outcome).await.map(|()| true),
                Some((Verdict::Refused(Some(found)), change)) if found.get().form.is_intent() => {
                    op.resolve(change.key, found.get()).await?
                }
                Some(_) => return Err(conflict("a key that it read has changed or expired")),
            }
        }
    }

    /// Places the intents and validates the reads. Returns the era in which the decision must fall, if any.
    ///
    /// A key that was only read can be overwritten once it is validated, and that write comes after this
    /// transaction. A snapshot between that write and the decision would have the later without the earlier.
    async fn prepare(&self, op: Op<'_>, id: TransactionId, placed: &Placed) -> Result<Option<Era>> {
        let mut outcomes = Vec::with_capacity(self.writes.len());
        for writes in Vec::from_iter(&self.writes).chunks(WRITES_IN_FLIGHT) {
            let placing: Vec<_> = writes
                .iter()
                .map(|&(key, item)| self.place(op.on(key.0), id, key, item.as_ref(), placed))
                .collect();
            // A write is never dropped half-way, so all of them end before any error counts.
            for outcome in join_all(placing).await {
                outcomes.push(outcome?);
            }
            op.deadline.renew();
        }
        await_all_durable(op, &outcomes).await?;
        let expires_ms = self.writes.keys().filter_map(|key| self.reads.write_deadline(key)).min();
        let has_only_intents =
            self.reads.ranges.is_empty() && self.reads.keys.keys().all(|key| self.writes.contains_key(key));
        if has_only_intents && expires_ms.is_none() {
            return Ok(None);
        }
        let era = op.on_statuses().era_of(&id.0).await?;
        // If the written keys are live now, no reader has seen one expire, and from here on readers meet the intents
        // and wait. A later snapshot would not wait, and could see one expire, so the era matters here too.
        if op.is_past(expires_ms, None) {
            return Err(conflict("a key that it read has expired"));
        }
        self.reads.validate(op, &self.writes, Some(id)).await.map(|()| Some(era))
    }

    async fn place(
        &self,
        op: Op<'_>,
        id: TransactionId,
        key: &Key,
        item: Option<&Item>,
        placed: &Placed,
    ) -> Result<Outcome> {
        let (read, name) = (self.reads.keys.get(key).map(|(stored, _)| stored), &key.1);
        let encoded = encode(op, name, item).await?;
        let mut current = match read {
            Some(read) => read.clone(),
            None => persist!(op, op.lookup(name).await)?.stored().map(StoredBuf::from),
        };
        let mut rivals = 0;
        loop {
            while let Some(other) =
                current.as_ref().map(StoredBuf::get).filter(|stored| stored.form.is_intent())
            {
                // Only the smaller id waits for a live transaction, so no two wait for each other.
                let theirs = intent::parse(name, other)?.transaction;
                if theirs < id && matches!(op.status(theirs).await?, Some(Status::Pending(_))) {
                    op.resolve_later(name, other);
                    return Err(conflict("another transaction is changing the same key"));
                }
                // Rivals that lose to this one's other intents keep coming back, and would starve it.
                let patience = if rivals < RIVALS_AWAITED { op.grace() } else { Duration::ZERO };
                op.resolve_within(name, other, patience).await?;
                rivals += 1;
                current = op.lookup(name).await?.stored().map(StoredBuf::from);
            }
            if read.is_some_and(|read| *read != current) {
                return Err(conflict("a key that it read has changed"));
            }
            let old = current.as_ref().map(StoredBuf::get);
            let intent = Intent { transaction: id, old, new: encoded.as_ref().map(Encoded::stored) }.encode();
            let outcome = op
                .write(
                    Change::swap(name, old, Some(intent.get())),
                    encoded.as_ref().and_then(Encoded::staged),
                )
                .await;
            if let Ok(Outcome { verdict: Verdict::Refused(found), .. }) = outcome {
                current = found;
                op.expect_time(&"other writers of the same key")?;
                continue;
            }
            placed.lock().push((key.clone(), intent));
            return outcome;
        }
    }
}

async fn encode<'v>(op: Op<'_>, key: &[u8], item: Option<&'v Item>) -> Result<Option<Encoded<'v>>> {
    match item {
        Some(item) => op.encode(key, item.as_ref()).await.map(Some),
        None => Ok(None),
    }
}

async fn await_all_durable(op: Op<'_>, outcomes: &[Outcome]) -> Result<()> {
    let pending = outcomes.iter().filter(|outcome| !op.is_durable(&outcome.session, outcome.stamp));
    let waits: Vec<_> = pending.map(|outcome| op.await_durable(&outcome.session, outcome.stamp)).collect();
    try_join_all(waits).await.map(drop)
}

fn aborted() -> Error {
    conflict("it took so long that it was aborted")
}

/// Changes the status record now and then until `done`, so that a long commit is not taken for a dead one.
async fn show_life(call: Call, id: TransactionId, done: &Notify) -> Result<Status> {
    let (op, mut count) = (call.op(), 0);
    while op.runtime().within(op.grace() / 4, done.notified()).await.is_none() {
        op.deadline.renew();
        let outcome =
            op.swap_status(id, Some(Status::Pending(count)), Some(Status::Pending(count + 1))).await?;
        if !matches!(outcome.verdict, Verdict::Applied { .. }) {
            return Err(aborted());
        }
        count += 1;
    }
    Ok(Status::Pending(count))
}

async fn decide(op: Op<'_>, id: TransactionId, pending: Status, era: Option<Era>) -> Result<()> {
    let outcome = persist!(op, op.commit_status(id, pending, era).await)?;
    match outcome.verdict {
        Verdict::Applied { .. } => op.acknowledge(&outcome).await,
        Verdict::Refused(Some(_)) => Err(conflict("a snapshot was opened while it validated its reads")),
        _ => Err(aborted()),
    }
}

/// Resolves the intents by the status record, whatever the owner believes: a crash may have undone its
/// decision. If this fails, whoever meets the intents resolves them, and the sweep does the rest.
async fn clean_up(call: Call, id: TransactionId, placed: Vec<(Key, StoredBuf)>) {
    let op = call.op();
    let cleaned = persist!(op, resolve_all(op, id, &placed).await);
    if let Err(error) = cleaned {
        op.leave_to_sweep(&error);
    }
}

async fn resolve_all(op: Op<'_>, id: TransactionId, placed: &[(Key, StoredBuf)]) -> Result<()> {
    let committed = op.has_committed(id, Duration::ZERO).await?;
    let (mut outcomes, mut dropped) = (Vec::with_capacity(placed.len()), Ok(()));
    for intents in placed.chunks(WRITES_IN_FLIGHT) {
        let call = op.fork();
        let op = call.op();
        let settling: Vec<_> =
            intents
                .iter()
                .map(|((tree, key), intent)| async move {
                    op.on(*tree).settle(key, intent.get(), committed).await
                })
                .collect();
        for outcome in join_all(settling).await {
            match outcome {
                Err(error) if error.kind() == ErrorKind::NoSuchBucket => dropped = Err(error),
                outcome => outcomes.push(outcome?),
            }
        }
    }
    if committed {
        // The leaves of a bucket that is being dropped can still be read, so its intents need the record.
        dropped?;
        await_all_durable(op, &outcomes).await?;
        op.swap_status(id, Some(Status::Committed), None).await.map_err(Error::harmless)?;
    }
    Ok(())
}
