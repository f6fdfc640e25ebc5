//! The two ways to commit: one atomic write if a leaf has all the keys, and otherwise intents and a decision.

use std::collections::BTreeSet;
use std::time::Duration;

use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::{Intent, Patch, StoredBuf, TransactionId};
use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::cleanup::{await_all_durable, clean_up};
use super::read_set::{KeyRead, ReadSet};
use super::{TreeKey, WRITES_IN_FLIGHT, WriteSet, conflict};
use crate::btree::{Change, Condition, Effect, Outcome, OwnedTree, ServerEpoch, Tree, Verdict, Write};
use crate::intents::{self, Status, StatusTable};
use crate::kv::{Encoded, Item, Store};
use crate::remote::retry;

/// A commit waits for this many other transactions at one key, and aborts any that come after them. Otherwise it
/// could starve: those that lose to its other intents keep retrying, and keep getting to this key first.
const RIVALS_AWAITED: u32 = 2;

/// Every intent that may have been written, with its key.
type PlacedIntents = Mutex<Vec<(TreeKey, StoredBuf)>>;

/// One attempt to commit a transaction that has writes.
pub struct Committer<'a> {
    /// Only its request is used. Each key of the transaction carries its own `TreeRef`.
    pub tree: Tree<'a>,
    pub reads: &'a ReadSet,
    pub writes: &'a WriteSet,
}

impl Committer<'_> {
    /// Commits as one write, whose conditions are the reads. False, with nothing done, unless one leaf has all the
    /// keys and room for all the values.
    pub async fn commit_in_one_leaf(&self) -> Result<bool> {
        // A key may come twice, as a read and as a write. So `2 * EDITS_MAX + 1` of them reveal an excess.
        let keys: BTreeSet<_> =
            self.reads.keys.keys().chain(self.writes.keys()).take(2 * Patch::EDITS_MAX + 1).collect();
        let (Some((first_tree, first)), Some((last_tree, last))) = (keys.first(), keys.last()) else {
            return Ok(false);
        };
        let tree = self.tree.other(*first_tree);
        let is_small = keys.len() <= Patch::EDITS_MAX
            && self.writes.values().flatten().all(|item| Store::new(tree).fits_in_leaf(&item.value));
        if !is_small
            || first_tree != last_tree
            || !self.reads.ranges.is_empty()
            || tree.cached_leaf(first) != tree.cached_leaf(last)
        {
            return Ok(false);
        }
        let mut values = Vec::new();
        for &key in &keys {
            values.push(encode(tree, &key.1, self.writes.get(key).and_then(Option::as_ref)).await?);
        }
        let mut changes = Vec::new();
        for (&key, value) in keys.iter().zip(&values) {
            let must_be_unexpired =
                self.writes.contains_key(key) && self.reads.deadlines.write_before_ms(key).is_some();
            let condition = match self.reads.keys.get(key).map(KeyRead::stored) {
                Some(Some(stored)) if must_be_unexpired => Condition::Unexpired(stored),
                Some(stored) => Condition::Exactly(stored),
                None => Condition::NoIntent,
            };
            let effect = match self.writes.contains_key(key) {
                true => Effect::Store(value.as_ref().map(Encoded::stored)),
                false => Effect::Keep,
            };
            changes.push(Change { key: &key.1, condition, effect });
        }
        loop {
            let outcome = tree.apply(&Write::Atomic(&changes)).await?;
            match &outcome.verdict {
                Verdict::Applied { .. } => {
                    return tree.request.acknowledge(&outcome.session, outcome.stamp).await.map(|()| true);
                }
                Verdict::Skipped => return Ok(false),
                Verdict::Refused(Some(found)) if found.get().form.is_intent() => {
                    intents::resolve(&tree, changes[outcome.change_index].key, found.get()).await?
                }
                Verdict::Refused(_) => return Err(conflict("a key that it read has changed or expired")),
            }
        }
    }

    /// Commits in two phases. `id` must have a pending status record.
    pub async fn commit_with_intents(&self, id: TransactionId) -> Result<()> {
        let (placed, is_prepared) = (PlacedIntents::default(), Notify::new());
        let preparing = async {
            let outcome = self.prepare(id, &placed).await;
            is_prepared.notify_one();
            outcome
        };
        let (epoch, status) = join(preparing, send_heartbeats(self.tree.fork(), id, &is_prepared)).await;
        let decided = match (epoch, status.clone()) {
            (Ok(epoch), Ok(pending)) => self.decide(id, pending, epoch).await,
            // Nothing has been decided, so whatever became of an intent, the transaction did not happen.
            (Err(error), _) | (_, Err(error)) => Err(error.harmless()),
        };
        // After a conflict the caller retries at once. Aborting now keeps that retry from yielding to this attempt.
        if let (Err(ErrorKind::Conflict), Ok(pending)) = (decided.as_ref().map_err(Error::kind), status) {
            let brief = self.tree.fork_for(self.statuses().liveness_timeout() / 4);
            let _ = StatusTable::of(&brief.tree()).swap(id, Some(pending), None).await;
        }
        self.tree.request.spawn(clean_up(self.tree.fork_unmetered(), id, placed.into_inner()));
        decided
    }

    fn statuses(&self) -> StatusTable<'_> {
        StatusTable::of(&self.tree)
    }

    /// The first phase: places the intents, waits until they are durable, and validates the reads.
    ///
    /// If there were reads to validate, it returns the snapshot epoch in which the decision must be made. A key that
    /// was only read can be overwritten as soon as it is validated, and that write is ordered after this transaction.
    /// A snapshot opened between that write and the decision would hold the later of the two without the earlier.
    async fn prepare(&self, id: TransactionId, placed: &PlacedIntents) -> Result<Option<ServerEpoch>> {
        let mut outcomes = Vec::with_capacity(self.writes.len());
        for writes in Vec::from_iter(self.writes).chunks(WRITES_IN_FLIGHT) {
            let placing = writes.iter().map(|&(key, item)| self.place_intent(id, key, item.as_ref(), placed));
            // A write must not be dropped half-way, so all of them end before any error is returned.
            for outcome in join_all(placing.collect::<Vec<_>>()).await {
                outcomes.push(outcome?);
            }
            self.tree.request.deadline.renew();
        }
        await_all_durable(&self.tree.request, &outcomes).await?;
        let expires_ms = self.writes.keys().filter_map(|key| self.reads.deadlines.write_before_ms(key)).min();
        let has_read_only_what_it_writes =
            self.reads.ranges.is_empty() && self.reads.keys.keys().all(|key| self.writes.contains_key(key));
        if has_read_only_what_it_writes && expires_ms.is_none() {
            return Ok(None);
        }
        let epoch = self.statuses().server_epoch(id).await?;
        // If the written keys are live now, no reader has seen one expire, and from here on readers meet the intents
        // and wait. A later snapshot would not wait, and could see one expire, so the epoch matters here too.
        if self.tree.request.has_passed(expires_ms) {
            return Err(conflict("a key that it read has expired"));
        }
        self.reads.validate(self.tree, self.writes, Some(id)).await.map(|()| Some(epoch))
    }

    /// Swaps one key's value for an intent to store `item`. If the key was read, it must still hold that value.
    async fn place_intent(
        &self,
        id: TransactionId,
        tree_key: &TreeKey,
        item: Option<&Item>,
        placed: &PlacedIntents,
    ) -> Result<Outcome> {
        let (tree, key) = (self.tree.other(tree_key.0), &tree_key.1);
        let read = self.reads.keys.get(tree_key).map(|read| &read.stored);
        let new = encode(tree, key, item).await?;
        let mut current = match read {
            Some(read) => read.clone(),
            None => retry!(tree.request, tree.lookup(key).await)?.stored().map(StoredBuf::from),
        };
        let mut rivals = 0;
        loop {
            while let Some(other) =
                current.as_ref().map(StoredBuf::get).filter(|stored| stored.form.is_intent())
            {
                // Of two live transactions only the one with the smaller id may wait, so there is no deadlock.
                let rival = intents::parse(key, other)?.transaction;
                if rival < id && matches!(self.statuses().get(rival).await?, Some(Status::Pending(_))) {
                    intents::resolve_in_background(&tree, key, other);
                    return Err(conflict("another transaction is changing the same key"));
                }
                let patience =
                    if rivals < RIVALS_AWAITED { self.statuses().liveness_timeout() } else { Duration::ZERO };
                intents::resolve_within(&tree, key, other, patience).await?;
                rivals += 1;
                current = tree.lookup(key).await?.stored().map(StoredBuf::from);
            }
            if read.is_some_and(|read| *read != current) {
                return Err(conflict("a key that it read has changed"));
            }
            let old = current.as_ref().map(StoredBuf::get);
            let intent = Intent { transaction: id, old, new: new.as_ref().map(Encoded::stored) }.encode();
            let change = Change::swap(key, old, Some(intent.get()));
            let outcome = tree.apply(&Write::new(change, new.as_ref().and_then(Encoded::staged))).await;
            if let Ok(Outcome { verdict: Verdict::Refused(found), .. }) = outcome {
                current = found;
                tree.request.check_deadline(&"other writers of the same key")?;
                continue;
            }
            // After an error the intent may be there all the same, so it is listed for the clean-up either way.
            placed.lock().push((tree_key.clone(), intent));
            return outcome;
        }
    }

    /// The second phase: the one write that commits the transaction.
    async fn decide(&self, id: TransactionId, pending: Status, epoch: Option<ServerEpoch>) -> Result<()> {
        let request = &self.tree.request;
        let outcome = retry!(request, self.statuses().commit(id, pending, epoch).await)?;
        match outcome.verdict {
            Verdict::Applied { .. } => request.acknowledge(&outcome.session, outcome.stamp).await,
            Verdict::Refused(Some(_)) => Err(conflict("a snapshot was opened while it validated its reads")),
            _ => Err(aborted_by_another()),
        }
    }
}

async fn encode<'v>(tree: Tree<'_>, key: &[u8], item: Option<&'v Item>) -> Result<Option<Encoded<'v>>> {
    match item {
        Some(item) => Store::new(tree).encode(key, item.as_ref()).await.map(Some),
        None => Ok(None),
    }
}

/// Raises the count in the status record at intervals until `done`, so that others do not take a long commit for a
/// dead one. Returns what the record then holds.
async fn send_heartbeats(owned: OwnedTree, id: TransactionId, done: &Notify) -> Result<Status> {
    let tree = owned.tree();
    let (statuses, mut count) = (StatusTable::of(&tree), 0);
    while tree.request.runtime().within(statuses.liveness_timeout() / 4, done.notified()).await.is_none() {
        tree.request.deadline.renew();
        let outcome =
            statuses.swap(id, Some(Status::Pending(count)), Some(Status::Pending(count + 1))).await?;
        if !outcome.verdict.is_applied() {
            return Err(aborted_by_another());
        }
        count += 1;
    }
    Ok(Status::Pending(count))
}

fn aborted_by_another() -> Error {
    conflict("it took so long that it was aborted")
}
