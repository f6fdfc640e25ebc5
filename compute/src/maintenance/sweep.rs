//! The sweep: garbage collection of all that dead clients and crashes have left behind.
//!
//! It is a mark and sweep that stops nobody. First the servers list their allocations, and then every tree is
//! walked. An allocation that the walk did not reach is only a suspect, since the tree was changing meanwhile. Each
//! suspect is then judged under the lock that its creator would have held.
//!
//! On its way the walk also merges underfull nodes, deletes expired keys, resolves intents and removes stale hints.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::DiscardTreeIfUnnamed;
use farleaf_common::protocol::memserver::ReturnEmptyRegions;
use farleaf_common::{Error, ErrorKind, Mark, Result};
use farleaf_layout::{Address, Allocation, NODE_BYTES, Node, NodeRef, Target, TransactionId};

use super::buckets;
use super::inventory::{Trees, list_allocations, list_trees};
use crate::btree::{Change, Tree, Write, node, structure};
use crate::intents::{self, Status, StatusTable};
use crate::kv::Store;
use crate::remote::{Session, retry};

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

/// The allocations that the walk has reached, by address and generation.
type Reached = BTreeSet<(Address, u64)>;

/// One sweep of the whole cluster.
pub struct Sweeper<'a> {
    /// It only supplies the request, and the client's cache.
    any_tree: Tree<'a>,
    report: SweepReport,
}

impl<'a> Sweeper<'a> {
    pub fn new(any_tree: Tree<'a>) -> Self {
        Self { any_tree, report: SweepReport { is_complete: true, ..SweepReport::default() } }
    }

    #[boxed]
    pub async fn run(&mut self) -> Result<SweepReport> {
        let (any_tree, request) = (self.any_tree, self.any_tree.request);
        let sessions = request.all_sessions().await?;
        let mut allocations = list_allocations(&request, &sessions, None).await?;
        allocations.sort_by_key(|(_, allocation)| allocation.tree);
        let statuses = StatusTable::of(&any_tree).list().await?;
        let Trees { live, dropped } = list_trees(&request).await?;

        for &tree in &live {
            let start = allocations.partition_point(|(_, allocation)| allocation.tree < tree.id);
            let end = allocations.partition_point(|(_, allocation)| allocation.tree <= tree.id);
            match self.sweep_tree(any_tree.other(tree), &allocations[start..end]).await {
                // It has just been dropped. Its intents must be gone before their status records are deleted.
                Err(error) if error.kind() == ErrorKind::NoSuchBucket => {
                    self.report.freed_bytes += buckets::destroy(&any_tree, tree.id).await?
                }
                swept => swept?,
            }
        }
        let owners = allocations.iter().map(|(_, allocation)| allocation.tree);
        let mut nameless: BTreeSet<_> = owners.chain(dropped.iter().map(|tree| tree.id)).collect();
        live.iter().for_each(|tree| _ = nameless.remove(&tree.id));
        for id in nameless {
            // The tree may be that of a bucket which is being created. Once discarded, it can never get a name.
            if request.cluster.coordinator.call(DiscardTreeIfUnnamed(id), request.wait_limit()).await? {
                self.report.freed_bytes += buckets::destroy(&any_tree, id).await?;
            }
        }
        self.delete_statuses(&sessions, statuses).await?;
        for session in &sessions {
            session.return_leases(session.take_all_leases(), request.wait_limit()).await?;
            session.caller.call(ReturnEmptyRegions, request.wait_limit()).await?;
        }
        Ok(self.report)
    }

    /// Waits for a lease, and deletes the pending status records that have not changed in that time. A live client
    /// would have used or deleted its own. This completes a sweep that found some records too young to judge.
    pub async fn delete_idle_statuses(&self) -> Result<()> {
        let (request, table) = (&self.any_tree.request, StatusTable::of(&self.any_tree));
        request.deadline.renew();
        let statuses = table.list().await?;
        request.runtime().sleep(request.settings().lease).await;
        for (id, pending) in statuses.into_iter().filter(|(_, status)| *status != Status::Committed) {
            request.deadline.renew();
            table.swap(id, Some(pending), None).await?;
        }
        Ok(())
    }

    async fn sweep_tree(&mut self, tree: Tree<'_>, allocations: &[(Address, Allocation)]) -> Result<()> {
        let reached = self.walk(tree).await?;
        let is_suspect =
            |(address, found): &&(Address, Allocation)| !reached.contains(&(*address, found.generation));
        for &(address, ref allocation) in allocations.iter().filter(is_suspect) {
            tree.request.deadline.renew();
            let was_stray = if allocation.is_node {
                structure::free_node_if_stray(&tree, NodeRef { address, generation: allocation.generation })
                    .await?
            } else {
                structure::free_piece_if_stray(&tree, address, allocation).await?
            };
            if was_stray {
                Mark::Swept.hit();
                self.report.strays += 1;
                self.report.freed_bytes += allocation.bytes;
            }
        }
        Ok(())
    }

    /// Visits every node. It goes from the leaves up, so that a parent's pointers can be compared with the children
    /// that were reached.
    async fn walk(&mut self, tree: Tree<'_>) -> Result<Reached> {
        let mut reached = Reached::new();
        for height in 0..=u8::MAX {
            let mut next_key = Some(Vec::new());
            while let Some(key) = next_key {
                tree.request.deadline.renew();
                let found =
                    retry!(tree.request, node::read_covering(&tree, height, Target::Key(&key)).await)?;
                let Some(buffer) = found else { return Ok(reached) };
                let node = buffer.validated();
                self.visit(tree, &node, &mut reached).await?;
                if structure::is_underfull(tree.geometry(), &node.header) {
                    let merged = structure::merge_while_underfull(&tree, height, &key).await?;
                    self.report.merged_nodes += merged;
                    self.report.freed_bytes += merged * NODE_BYTES as u64;
                }
                next_key = node.header.shape.right.map(|right| right.fence.to_vec());
            }
        }
        Ok(reached)
    }

    async fn visit(&mut self, tree: Tree<'_>, node: &Node<'_>, reached: &mut Reached) -> Result<()> {
        reached.insert((node.header.node.address, node.header.node.generation));
        for (key, stored) in node.sorted() {
            reached.extend(stored.pieces().map(|piece| (piece.address, piece.generation)));
            if let Some(child) = stored.child() {
                let may_be_stale = !key.is_empty() && !reached.contains(&(child.address, child.generation));
                if may_be_stale && node::read(&tree, child).await?.is_none() {
                    structure::remove_hint(&tree, node.header.shape.height, key, child).await?;
                }
            } else if stored.form.is_intent() {
                intents::resolve(&tree, key, stored).await?;
                self.report.transaction_leftovers += 1;
            } else if Store::new(tree).is_expired(stored) {
                let delete = Write::Key(Change::swap(key, Some(stored), None));
                let outcome = tree.apply(&delete).await.map_err(Error::harmless)?;
                self.report.expired_keys += u64::from(outcome.verdict.is_applied());
            }
        }
        Ok(())
    }

    /// Deletes the status records, listed before the walk, that are no longer needed.
    ///
    /// A transaction that had committed before the walk has no intents after it, so its record can go once their
    /// resolution is durable. A flush through the sessions that the sweep began with proves that, since it would
    /// fail if a server had restarted. A server that has joined since is not covered, so that is checked too.
    async fn delete_statuses(
        &mut self,
        sessions: &[Arc<Session>],
        statuses: Vec<(TransactionId, Status)>,
    ) -> Result<()> {
        let (request, table) = (self.any_tree.request, StatusTable::of(&self.any_tree));
        request.deadline.renew();
        for session in sessions {
            request.flush(session).await?;
        }
        if request.all_sessions().await?.len() > sessions.len() {
            return Err(ErrorKind::Unavailable.because("a memory server joined during the sweep"));
        }
        for (id, status) in statuses {
            if status == Status::Committed || table.is_older_than_a_lease(id) {
                request.deadline.renew();
                let outcome = table.swap(id, Some(status), None).await.map_err(Error::harmless)?;
                self.report.transaction_leftovers += u64::from(outcome.verdict.is_applied());
            } else {
                self.report.is_complete &= !table.contains(id).await?;
            }
        }
        Ok(())
    }
}
