//! One call: its place in the history, and the errors that it may end with.

use std::collections::BTreeMap;

use farleaf_common::{ErrorKind, Result};
use farleaf_history::Action;

use super::Actor;
use super::buckets::Life;
use super::keys::{Group, Spot};
use crate::Race;
use crate::history::Entry;
use crate::world::clock::{self, Nanos};
use crate::world::notes::{self, require, trace};
use crate::world::tripwire::{self, Point, Scene};

/// Calls that must work in a full cluster.
const NEED_NO_ROOM: &[&str] =
    &["get", "get_many", "scan", "delete", "snapshot", "drop_bucket", "delete_objects"];

pub struct Call<'a> {
    actor: &'a Actor,
    name: &'static str,
    /// The one that may turn out to be dropped.
    pub bucket: usize,
    was_dropped: bool,
    called: Nanos,
    /// Set if the call takes effect before it has been read to its end.
    pub returned: Option<Nanos>,
    attempts: Vec<Entry>,
}

/// What an atomic call has read and written, as values' ids.
#[derive(Default)]
pub struct Footprint {
    pub reads: Vec<(Spot, Option<u64>)>,
    pub writes: BTreeMap<Spot, Option<u64>>,
}

impl Actor {
    pub(super) fn call(&self, name: &'static str, bucket: usize) -> Call<'_> {
        let workload = &self.workload;
        workload.calls.set(workload.calls.get() + 1);
        notes::count(|tally| &mut tally.operations, name);
        trace!(self.process, "calls {name}");
        tripwire::pass(Point::Operation, Scene { actor: self.process, server: None });
        let was_dropped = workload.lives.borrow()[bucket] == Life::Dropped;
        Call {
            actor: self,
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
        self.actor.workload.cluster.history.add(self.actor.process, self.called, returned, action)
    }

    /// Notes what may happen from now on, for all that anybody knows.
    pub fn attempt(&mut self, action: Action) {
        self.attempts.push(self.add(None, action));
    }

    /// Notes that the attempts so far have not happened, or are about to be entered with their outcome.
    pub fn withdraw(&mut self) {
        self.attempts.drain(..).for_each(|entry| self.actor.workload.cluster.history.withdraw(entry));
    }

    /// Notes what has happened.
    pub fn did(&self, action: Action) {
        self.add(Some(self.returned.unwrap_or_else(clock::tick)), action);
    }

    /// Takes in the result of a step. After any error but an unknown outcome, nothing may have happened.
    pub fn judge<T>(&mut self, result: Result<T>) -> Option<T> {
        if !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            self.withdraw();
        }
        self.judge_only(result)
    }

    /// Like [`Self::judge`], for a call that may have done a part of its work when it fails.
    pub fn judge_only<T>(&self, result: Result<T>) -> Option<T> {
        let (name, workload) = (self.name, &self.actor.workload);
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
        let (kind, is_fair) = match error.kind() {
            ErrorKind::Unavailable => ("unavailable", true),
            ErrorKind::OutcomeUnknown => ("outcome_unknown", true),
            ErrorKind::Conflict => ("conflict", is_transaction),
            ErrorKind::SnapshotLost => ("snapshot_lost", name == "snapshot"),
            ErrorKind::NoSuchBucket => ("no_such_bucket", workload.lives.borrow()[self.bucket] != Life::Live),
            ErrorKind::Storage => ("storage", cluster.disk_errors() > 0),
            ErrorKind::Full => ("full", cluster.plan.can_fill_up() && !NEED_NO_ROOM.contains(&name)),
            _ => ("other", false),
        };
        trace!(self.actor.process, "{name} of {} failed: {error:?}", self.called);
        notes::count(|tally| &mut tally.errors, kind);
        let is_refused_by_snapshot =
            error.kind() == ErrorKind::Conflict && error.to_string().contains("a snapshot was opened");
        Race::SnapshotBeforeDecision.count_if(is_refused_by_snapshot);
        require!(is_fair, "{name} failed: {error:?}");
        None
    }

    /// A footprint as one atomic action for each group of keys.
    pub fn actions(&self, footprint: &Footprint) -> Vec<Action> {
        let keys = &self.actor.workload.keys;
        let mut groups = BTreeMap::<Group, (Vec<_>, Vec<_>)>::new();
        for &(spot, seen) in &footprint.reads {
            groups.entry(keys.group(spot)).or_default().0.push((keys.label(spot), seen.into()));
        }
        for (&spot, &new) in &footprint.writes {
            groups.entry(keys.group(spot)).or_default().1.push((keys.label(spot), new));
        }
        groups.into_values().map(|(reads, writes)| Action::Atomic { reads, writes }).collect()
    }
}
