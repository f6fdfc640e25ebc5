//! Changing the entries of one node: lock and read, plan, then `[WRITE record, WRITE changes, WRITE unlock]`.

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_fabric::Role;
use farleaf_layout::{RecordWriter, Target, entry_bytes};

use super::change::{Change, Effect, Outcome, Verdict};
use super::extent::Staged;
use super::hold::{Held, Need, damaged};
use super::plan::{Aftermath, Plan, Share, Written};
use super::search::Search;
use crate::op::Op;

impl<'a> Op<'a> {
    /// Applies one change to its leaf. `staged` has the pieces that it points to for the first time.
    pub async fn write(&self, change: Change<'_>, staged: Option<&Staged>) -> Result<Outcome> {
        // Pieces are claimed under the lock of their own leaf, so such a change keeps no company.
        if staged.is_some() {
            return Ok(self.write_alone(0, change, staged).await?.expect("every tree has a leaf"));
        }
        let share = match self.write_in_convoy(change).await {
            Some(share) => share?,
            None => self.write_in_turn(change).await?,
        };
        Ok(self.conclude(0, change.key, share).await)
    }

    /// Applies one change at `height`, with no regard to other writers of this process. `None` if the tree
    /// is not that tall.
    #[boxed]
    pub(super) async fn write_alone<'c>(
        &'c self,
        height: u8,
        change: Change<'c>,
        staged: Option<&Staged>,
    ) -> Result<Option<Outcome>> {
        let Some(mut search) = self.search(height, Target::Key(change.key)).await? else { return Ok(None) };
        let Some(share) = self.write_searched(height, &mut search, change, staged).await? else {
            return Ok(None);
        };
        Ok(Some(self.conclude(height, change.key, share).await))
    }

    /// Applies one change, splitting nodes as needed.
    pub(super) async fn write_searched(
        &self,
        height: u8,
        search: &mut Search<'_>,
        change: Change<'_>,
        staged: Option<&Staged>,
    ) -> Result<Option<Share>> {
        let fingerprint = [self.geometry().fingerprint(change.key)];
        let role = if height == 0 { Role::Leaf } else { Role::Parent };
        loop {
            let Some(mut held) = self.hold_searched(search, Need::Entries(&fingerprint), role).await? else {
                return Ok(None);
            };
            if let Some(written) = self.apply(&mut held, &[change], staged, false).await? {
                match (change.effect, &written.verdicts[0]) {
                    _ if height == 0 => {}
                    (Effect::Store(Some(new)), Verdict::Applied { .. }) if let Some(child) = new.child() => {
                        self.cluster.cache.add_child(&held.header(), change.key, child);
                    }
                    _ => self.cluster.cache.forget_inner(held.image.node.address),
                }
                return Ok(Some(written.into_first()));
            }
            let Effect::Store(Some(new)) = change.effect else { return Err(damaged(held.image.node)) };
            self.make_room(held, change.key, entry_bytes(change.key.len(), new.bytes.len())).await?;
            self.expect_time(&"room in a node")?;
            let Some(again) = search.restart().await? else { return Ok(None) };
            *search = again;
        }
    }

    /// Applies all of `changes` in one record, or none. `None` unless one leaf has the keys and the room.
    pub async fn write_atomically(&self, changes: &[Change<'_>]) -> Result<Option<(Vec<Verdict>, Outcome)>> {
        let mut search = self.search_leaf(Target::Key(changes[0].key)).await?;
        let Some(written) = self.write_group(&mut search, changes, true).await? else { return Ok(None) };
        let verdicts = written.verdicts.to_vec();
        let outcome = self.conclude(0, changes[0].key, written.into_first()).await;
        Ok((!verdicts.iter().any(|verdict| matches!(verdict, Verdict::Elsewhere)))
            .then_some((verdicts, outcome)))
    }

    /// Applies `changes` to the leaf of the first, or as many of them as fit. `None` if that is none.
    pub(super) async fn write_group(
        &self,
        search: &mut Search<'_>,
        changes: &[Change<'_>],
        all_or_none: bool,
    ) -> Result<Option<Written>> {
        let fingerprints: Vec<_> =
            changes.iter().map(|change| self.geometry().fingerprint(change.key)).collect();
        let Some(mut held) = self.hold_searched(search, Need::Entries(&fingerprints), Role::Leaf).await?
        else {
            return Ok(None);
        };
        let mut count = changes.len();
        loop {
            match self.apply(&mut held, &changes[..count], None, all_or_none).await? {
                None if count > 1 && !all_or_none => count /= 2,
                written => return Ok(written),
            }
        }
    }

    /// `None`, with the node still locked, if it has no room.
    async fn apply(
        &self,
        held: &mut Held<'a>,
        changes: &[Change<'_>],
        staged: Option<&Staged>,
        all_or_none: bool,
    ) -> Result<Option<Written>> {
        let copy = if held.is_wanted_by_a_snapshot() { self.prepare_copy(held).await? } else { None };
        let (session, mut plan) = (held.session(), Plan::new(self, held, copy.as_ref(), changes)?);
        if all_or_none {
            plan.all_or_none();
        }
        if plan.changes_nothing() {
            return Ok(Some(plan.written));
        }
        if let Some(staged) = staged {
            if !plan.fits() {
                return Ok(None);
            }
            self.claim_elsewhere(staged, session).await.inspect_err(|error| self.leave_to_sweep(error))?;
        }
        let build = |record: &mut RecordWriter<'_>| {
            staged.inspect(|staged| staged.claim_on(session.server, record));
            plan.write(record)
        };
        let committed = self.commit_visible(session, build).await;
        if let (Err(error), Some(_)) = (&committed, staged) {
            self.leave_to_sweep(error);
        }
        Ok(committed?.map(|_| plan.written))
    }

    /// Does the housekeeping that a write calls for. The write has happened, so a failure here is not its
    /// failure: the sweep does what is left.
    async fn conclude(
        &self,
        height: u8,
        key: &[u8],
        (outcome, Aftermath { orphans, has_thinned }): Share,
    ) -> Outcome {
        if !orphans.is_empty() {
            self.free_elsewhere(&outcome.session, outcome.stamp, &orphans)
                .await
                .unwrap_or_else(|error| self.leave_to_sweep(&error));
        }
        if has_thinned && let Err(error) = self.shrink(height, key).await {
            self.leave_to_sweep(&error);
        }
        outcome
    }
}
