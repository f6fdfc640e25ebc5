//! The bookkeeping of one call: it records the call in the history, and checks that any error is one that the
//! circumstances allow.

use std::collections::BTreeMap;

use farleaf_common::{ErrorKind, Result};
use farleaf_history::Action;

use super::ClientDriver;
use super::buckets::BucketState;
use super::keys::{Group, KeyId};
use crate::Race;
use crate::history::Entry;
use crate::world::clock::{self, Nanos};
use crate::world::recorder::{self, require, trace};
use crate::world::trigger::{self, StepKind, StepSite};

/// Calls that must not fail with `Full`, even in a full cluster.
const NEED_NO_ROOM: &[&str] =
    &["get", "get_many", "scan", "delete", "snapshot", "drop_bucket", "delete_objects"];

pub struct Call<'a> {
    driver: &'a ClientDriver,
    name: &'static str,
    /// The bucket that the call uses. `NoSuchBucket` is allowed only if this one is not live.
    pub bucket: usize,
    /// Whether that bucket's drop had been acknowledged when the call began. If so, the call must fail.
    was_dropped: bool,
    called: Nanos,
    /// Overrides the return time in the history. A snapshot, for example, takes effect before it is read.
    pub returned: Option<Nanos>,
    attempts: Vec<Entry>,
}

/// What a transaction or snapshot has read and written, as value ids.
#[derive(Default)]
pub struct ReadWriteSet {
    pub reads: Vec<(KeyId, Option<u64>)>,
    pub writes: BTreeMap<KeyId, Option<u64>>,
}

impl ClientDriver {
    /// Begins a call: counts it, and notes its start time.
    pub(super) fn call(&self, name: &'static str, bucket: usize) -> Call<'_> {
        let workload = &self.workload;
        workload.calls.set(workload.calls.get() + 1);
        recorder::count(|tally| &mut tally.operations, name);
        trace!(self.process, "calls {name}");
        trigger::report_step(StepKind::Operation, StepSite { actor: self.process, server: None });
        let was_dropped = workload.bucket_states.borrow()[bucket] == BucketState::Dropped;
        Call {
            driver: self,
            name,
            bucket,
            was_dropped,
            called: clock::tick(),
            returned: None,
            attempts: Vec::new(),
        }
    }
}

impl Call<'_> {
    fn add(&self, returned: Option<Nanos>, action: Action) -> Entry {
        self.driver.workload.cluster.history.add(self.driver.process, self.called, returned, action)
    }

    /// Records `action` with an unknown outcome: it may take effect at any time from now on, or never.
    pub fn attempt(&mut self, action: Action) {
        self.attempts.push(self.add(None, action));
    }

    /// Removes the attempts from the history, because they had no effect or will be recorded with their outcome.
    pub fn withdraw(&mut self) {
        self.attempts.drain(..).for_each(|entry| self.driver.workload.cluster.history.withdraw(entry));
    }

    /// Records that `action` took effect during this call.
    pub fn record(&self, action: Action) {
        self.add(Some(self.returned.unwrap_or_else(clock::tick)), action);
    }

    /// Checks the result of a step, and withdraws the attempts unless the outcome is unknown. Every other error
    /// promises that nothing happened.
    pub fn check<T>(&mut self, result: Result<T>) -> Option<T> {
        if !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            self.withdraw();
        }
        self.check_partial(result)
    }

    /// Checks the result of a step and keeps the attempts, for a call that may have done part of its work when it
    /// fails.
    pub fn check_partial<T>(&self, result: Result<T>) -> Option<T> {
        let (name, workload) = (self.name, &self.driver.workload);
        require!(
            result.is_err() || !self.was_dropped,
            "{name} succeeded in bucket {}, after its drop",
            self.bucket
        );
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let (cluster, is_transaction) =
            (&workload.cluster, matches!(name, "transaction" | "transfer" | "audit"));
        let (kind, is_allowed) = match error.kind() {
            ErrorKind::Unavailable => ("unavailable", true),
            ErrorKind::OutcomeUnknown => ("outcome_unknown", true),
            ErrorKind::Conflict => ("conflict", is_transaction),
            ErrorKind::SnapshotLost => ("snapshot_lost", name == "snapshot"),
            ErrorKind::NoSuchBucket => {
                ("no_such_bucket", workload.bucket_states.borrow()[self.bucket] != BucketState::Live)
            }
            ErrorKind::Storage => ("storage", cluster.disk_errors() > 0),
            ErrorKind::Full => ("full", cluster.plan.can_fill_up() && !NEED_NO_ROOM.contains(&name)),
            _ => ("other", false),
        };
        trace!(self.driver.process, "{name} of {} failed: {error:?}", self.called);
        recorder::count(|tally| &mut tally.errors, kind);
        let is_refused_by_snapshot =
            error.kind() == ErrorKind::Conflict && error.to_string().contains("a snapshot was opened");
        Race::SnapshotBeforeDecision.count_if(is_refused_by_snapshot);
        require!(is_allowed, "{name} failed: {error:?}");
        None
    }

    /// Splits the reads and writes into one atomic action for each group of keys.
    pub fn actions(&self, accesses: &ReadWriteSet) -> Vec<Action> {
        let keys = &self.driver.workload.keys;
        let mut groups = BTreeMap::<Group, (Vec<_>, Vec<_>)>::new();
        for &(key_id, seen) in &accesses.reads {
            groups.entry(keys.group(key_id)).or_default().0.push((keys.label(key_id), seen.into()));
        }
        for (&key_id, &new) in &accesses.writes {
            groups.entry(keys.group(key_id)).or_default().1.push((keys.label(key_id), new));
        }
        groups.into_values().map(|(reads, writes)| Action::Atomic { reads, writes }).collect()
    }
}
