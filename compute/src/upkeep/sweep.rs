//! Finding and finishing all that dead clients left behind, beside live writers.
//!
//! The servers list their allocations first, and then every tree is walked. What the walk did not meet is
//! only a suspect; each one is judged under the lock that its creator would have held.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::DiscardTreeIfUnnamed;
use farleaf_common::protocol::memserver::ReturnEmptyRegions;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_layout::{Address, Allocation, NODE_BYTES, Node, NodeRef, Target, TransactionId, Value};

use crate::KeyRange;
use crate::op::{Op, persist};
use crate::session::Session;
use crate::tree::{Change, Cursor, Verdict};
use crate::txn::Status;

/// What a sweep did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SweepReport {
    /// Nodes that were merged away.
    pub merged_nodes: u64,
    /// Nodes and pieces of values that nothing pointed to.
    pub strays: u64,
    /// Keys whose deadline had passed.
    pub expired_keys: u64,
    /// Intents and status records of transactions that had ended.
    pub transaction_leftovers: u64,
    /// The memory of merged nodes, strays and dropped buckets.
    pub freed_bytes: u64,
    /// False if a later sweep has more to do, such as a status record that is too young to judge.
    pub is_complete: bool,
}

/// Allocations that the walk has met, by address and generation.
type Met = BTreeSet<(Address, u64)>;

impl Op<'_> {
    #[boxed]
    pub async fn sweep(&self) -> Result<SweepReport> {
        let mut report = SweepReport { is_complete: true, ..SweepReport::default() };
        let sessions = self.all_sessions().await?;
        let mut allocations = self.allocations(&sessions, None).await?;
        allocations.sort_by_key(|(_, allocation)| allocation.tree);
        let statuses = self.statuses().await?;
        let (trees, dropped) = self.trees().await?;

        for &tree in &trees {
            let start = allocations.partition_point(|(_, allocation)| allocation.tree < tree.id);
            let end = allocations.partition_point(|(_, allocation)| allocation.tree <= tree.id);
            match self.on(tree).sweep_tree(&allocations[start..end], &mut report).await {
                // Its intents must be gone before their status records go.
                Err(error) if error.kind() == ErrorKind::NoSuchBucket => {
                    report.freed_bytes += self.raze(tree.id).await?
                }
                swept => swept?,
            }
        }
        let mut nameless: BTreeSet<_> = allocations
            .iter()
            .map(|(_, found)| found.tree)
            .chain(dropped.iter().map(|tree| tree.id))
            .collect();
        trees.iter().for_each(|tree| _ = nameless.remove(&tree.id));
        for tree in nameless {
            if self.cluster.coordinator.call(DiscardTreeIfUnnamed(tree), self.limit()).await? {
                report.freed_bytes += self.raze(tree).await?;
            }
        }
        self.delete_statuses(&sessions, statuses, &mut report).await?;
        for session in &sessions {
            session.give_back(session.take_unused(true), self.limit()).await?;
            session.caller.call(ReturnEmptyRegions, self.limit()).await?;
        }
        Ok(report)
    }

    async fn sweep_tree(
        &self,
        allocations: &[(Address, Allocation)],
        report: &mut SweepReport,
    ) -> Result<()> {
        let mut met = Met::new();
        // From the leaves up, so that a parent's pointers can be held against the children that were met.
        'levels: for height in 0..=u8::MAX {
            let mut next = Some(Vec::new());
            while let Some(key) = next {
                self.deadline.renew();
                let Some(image) = persist!(self, self.read_covering(height, Target::Key(&key)).await)? else {
                    break 'levels;
                };
                let node = image.whole();
                self.sweep_node(&node, &mut met, report).await?;
                if self.is_thin(&node.header) {
                    let merged = self.shrink(height, &key).await?;
                    report.merged_nodes += merged;
                    report.freed_bytes += merged * NODE_BYTES as u64;
                }
                next = node.header.shape.right.map(|right| right.fence.to_vec());
            }
        }
        for (address, allocation) in
            allocations.iter().filter(|(address, found)| !met.contains(&(*address, found.generation)))
        {
            self.deadline.renew();
            let was_stray = match allocation.is_node {
                true => {
                    self.bury_if_stray(NodeRef { address: *address, generation: allocation.generation })
                        .await?
                }
                false => self.free_piece_if_stray(*address, allocation).await?,
            };
            if was_stray {
                Mark::Swept.hit();
                report.strays += 1;
                report.freed_bytes += allocation.bytes;
            }
        }
        Ok(())
    }

    async fn sweep_node(&self, node: &Node<'_>, met: &mut Met, report: &mut SweepReport) -> Result<()> {
        met.insert((node.header.node.address, node.header.node.generation));
        for (key, stored) in node.sorted() {
            met.extend(stored.pieces().map(|piece| (piece.address, piece.generation)));
            if let Some(child) = stored.child() {
                let is_suspect = !key.is_empty() && !met.contains(&(child.address, child.generation));
                if is_suspect && self.read_whole(child).await?.is_none() {
                    self.remove_hint(node.header.shape.height, key, child).await?;
                }
            } else if stored.form.is_intent() {
                self.resolve(key, stored).await?;
                report.transaction_leftovers += 1;
            } else if Value::parse(stored).is_some_and(|value| self.has_expired(&value)) {
                let outcome =
                    self.write(Change::swap(key, Some(stored), None), None).await.map_err(Error::harmless)?;
                report.expired_keys += u64::from(matches!(outcome.verdict, Verdict::Applied { .. }));
            }
        }
        Ok(())
    }

    async fn statuses(&self) -> Result<Vec<(TransactionId, Status)>> {
        let (mut statuses, mut cursor) = (Vec::new(), Cursor::new(KeyRange::default(), false, None));
        while cursor.advance(self.on_statuses()).await? {
            let entry = cursor.entry();
            statuses.extend(entry.key.try_into().map(|id| (TransactionId(id), Status::parse(entry.stored))));
        }
        Ok(statuses)
    }

    /// Deletes the pending records that stay the same for a lease, which no live client's do.
    pub async fn outwait_pending_statuses(&self) -> Result<()> {
        self.deadline.renew();
        let statuses = self.statuses().await?;
        self.runtime().sleep(self.cluster.settings.lease).await;
        for (id, pending) in statuses.into_iter().filter(|(_, status)| *status != Status::Committed) {
            self.deadline.renew();
            self.swap_status(id, Some(pending), None).await?;
        }
        Ok(())
    }

    /// Transactions that had committed before the walk have no intents after it. That is durable if the
    /// walk's own sessions can still flush, and no other server has appeared.
    async fn delete_statuses(
        &self,
        sessions: &[Arc<Session>],
        statuses: Vec<(TransactionId, Status)>,
        report: &mut SweepReport,
    ) -> Result<()> {
        self.deadline.renew();
        for session in sessions {
            self.flush(session).await?;
        }
        if self.all_sessions().await?.len() > sessions.len() {
            return Err(ErrorKind::Unavailable.because("a memory server joined during the sweep"));
        }
        for (id, status) in statuses {
            if status == Status::Committed || self.is_abandoned(id) {
                self.deadline.renew();
                let outcome = self.swap_status(id, Some(status), None).await.map_err(Error::harmless)?;
                report.transaction_leftovers += u64::from(matches!(outcome.verdict, Verdict::Applied { .. }));
            } else {
                report.is_complete &= self.on_statuses().lookup(&id.0).await?.stored().is_none();
            }
        }
        Ok(())
    }
}
