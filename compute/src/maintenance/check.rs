//! Verifying every invariant of every tree. It follows the right links of each level, and does not use the cache.
//!
//! It stops no writer, and a writer can make a valid tree look wrong for a moment. So a problem is reported only
//! if the next walk finds it again.

use std::collections::{BTreeMap, BTreeSet};

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::memserver::WaitForLocks;
use farleaf_common::{Deadline, ErrorKind, Result};
use farleaf_fabric::Role;
use farleaf_layout::{
    Address, Allocation, Band, Body, Intent, Node, NodeRef, PieceHead, Shape, Stored, Target, TreeId,
    Unreadable, Value,
};

use super::inventory::{list_allocations, list_trees};
use crate::btree::Tree;
use crate::btree::node::{NodeBuffer, read_unvalidated};
use crate::extent;

const WALKS_MAX: usize = 8;
const PROBLEMS_MAX: usize = 100;

/// What a check found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CheckReport {
    /// The broken invariants, up to 100. A sound cluster has none.
    pub problems: Vec<String>,
    /// Keys in all buckets.
    pub keys: u64,
    /// The levels of the tallest tree.
    pub levels: u32,
    /// Inner nodes.
    pub inner_nodes: u64,
    /// Leaves, by memory server.
    pub leaves: Vec<u64>,
    /// Pieces of large values.
    pub pieces: u64,
    /// Pointers that a parent lacks or should drop. They only cost time, and searches repair them.
    pub stale_hints: u64,
    /// Frozen nodes, intents and status records: work that is under way, or that the sweep will finish.
    pub unfinished: u64,
    /// Allocations that nothing points to. The sweep frees them.
    pub strays: u64,
}

/// One walk of all trees.
struct Walk<'a> {
    /// The tree that is being walked.
    tree: Tree<'a>,
    report: CheckReport,
    /// Each node and piece that was reached, and the allocation that its server must have for it.
    reached: BTreeMap<Address, Allocation>,
}

/// The nodes of a level with their low fences, or else the children that its parents name, with their keys.
type Level = BTreeMap<NodeRef, Vec<u8>>;

/// Checks the whole cluster. `any_tree` only supplies the request.
#[boxed]
pub async fn check(any_tree: &Tree<'_>) -> Result<CheckReport> {
    let (request, mut suspected) = (&any_tree.request, BTreeSet::new());
    for _ in 0..WALKS_MAX {
        let walk = Walk { tree: *any_tree, report: CheckReport::default(), reached: BTreeMap::new() };
        let mut report = walk.run().await?;
        if report.problems.is_empty() || report.problems.iter().any(|problem| suspected.contains(problem)) {
            report.problems.retain(|problem| suspected.contains(problem));
            return Ok(report);
        }
        suspected = report.problems.into_iter().collect();
        // A server carries out a record's frees as soon as it has the record, even if the writer then stalls before
        // its other WRITEs land. Waiting for the locks that are held now keeps the next walk from seeing the same.
        for session in request.all_sessions().await? {
            session.caller.call(WaitForLocks, request.wait_limit()).await?;
        }
    }
    Err(ErrorKind::Unavailable
        .because("the tree changes too fast to be checked; try again with fewer writers"))
}

impl Walk<'_> {
    /// Records a problem unless the invariant `holds`. The text includes the node's generation, so that transient
    /// problems of two nodes at one address are not mistaken for a lasting one.
    fn expect(&mut self, holds: bool, at: NodeRef, problem: &str) -> bool {
        if !holds && self.report.problems.len() < PROBLEMS_MAX {
            self.report.problems.push(format!("{at:?} {problem}"));
        }
        holds
    }

    async fn run(mut self) -> Result<CheckReport> {
        let request = self.tree.request;
        request.deadline.renew();
        let sessions = request.all_sessions().await?;
        self.report.leaves = vec![0; sessions.len()];
        let before: BTreeMap<_, _> = list_allocations(&request, &sessions, None).await?.into_iter().collect();
        for reference in list_trees(&request).await?.live {
            self.tree = self.tree.other(reference);
            self.check_tree().await?;
        }
        let after: BTreeMap<_, _> = list_allocations(&request, &sessions, None).await?.into_iter().collect();
        // Memory is allocated and freed during the walk, so it is enough for either list to have what was reached.
        let reached = std::mem::take(&mut self.reached);
        for (address, needed) in &reached {
            let is_allocated = [&before, &after].iter().any(|listed| listed.get(address) == Some(needed));
            let at = NodeRef { address: *address, generation: needed.generation };
            self.expect(is_allocated, at, "is in use, but its server does not have it allocated so");
        }
        let is_stray = |(address, found): &(&Address, &Allocation)| {
            before.get(address) == Some(found) && !reached.contains_key(address)
        };
        self.report.strays = after.iter().filter(is_stray).count() as u64;
        Ok(self.report)
    }

    /// Notes a node or piece. False if it had been reached before.
    fn reach(&mut self, address: Address, allocation: Allocation) -> bool {
        let is_first = self.reached.insert(address, allocation) != Some(allocation);
        self.expect(is_first, NodeRef { address, generation: allocation.generation }, "is reached twice")
    }

    /// Reads a node, retrying a bad checksum for the length of a lease. By then the server has repaired the work of
    /// any writer that died half-way.
    async fn read(&mut self, node: NodeRef) -> Result<Result<NodeBuffer, Unreadable>> {
        let patience = Deadline::new(self.tree.request.settings().lease);
        self.tree.request.deadline.renew();
        loop {
            let buffer = read_unvalidated(&self.tree, node, Role::Verify).await?;
            match buffer.parse().map(drop) {
                Err(Unreadable::Torn) if patience.pause(self.tree.request.runtime()).await => {}
                parsed => return Ok(parsed.map(|()| buffer)),
            }
        }
    }

    /// Walks each level from the root down, and compares it with the hints in the level above.
    async fn check_tree(&mut self) -> Result<()> {
        let root = self.tree.root();
        self.expect(
            self.tree.id() != TreeId::DEFAULT || root.address == Address::DEFAULT_ROOT,
            root,
            "is not the default root's address",
        );
        let (mut first, mut hints, mut height) = (Some(root), Level::from([(root, Vec::new())]), None);
        while let Some(node) = first {
            let Some((level, below)) = self.check_level(node, &mut height).await? else { break };
            self.report.stale_hints += level.keys().filter(|node| !hints.contains_key(node)).count() as u64;
            for (child, fence) in hints {
                let is_right = match level.get(&child) {
                    Some(low) => *low == fence,
                    // A hint may outlive its node, but must not lead to a live node that is not in the level.
                    None => {
                        self.report.stale_hints += 1;
                        self.read(child).await?.map_or_else(
                            |why| why == Unreadable::Gone,
                            |buffer| buffer.validated().header.shape.offer.is_some(),
                        )
                    }
                };
                self.expect(is_right, child, "is not where its parent says it is");
            }
            first = below.iter().find(|(_, fence)| fence.is_empty()).map(|(&child, _)| child);
            self.expect(
                first.is_some() == (height > Some(0)),
                node,
                "starts a level that has no first child",
            );
            (hints, height) = (below, height.and_then(|height| height.checked_sub(1)));
        }
        Ok(())
    }

    /// Follows one level's right links, and returns its nodes and the children that they name. `None` if the chain is
    /// broken.
    async fn check_level(
        &mut self,
        first: NodeRef,
        height: &mut Option<u8>,
    ) -> Result<Option<(Level, Level)>> {
        let (mut nodes, mut hints, mut next) = (Level::new(), Level::new(), Some((first, Vec::new())));
        while let Some((node, fence)) = next {
            let buffer = match self.read(node).await? {
                Ok(buffer) if self.reach(node.address, Allocation::of_node(node, self.tree.id())) => buffer,
                Ok(_) => return Ok(None),
                Err(why) => {
                    self.expect(
                        false,
                        node,
                        if why == Unreadable::Gone { "is linked to, but gone" } else { "fails its checksum" },
                    );
                    return Ok(None);
                }
            };
            let whole = buffer.validated();
            let shape = whole.header.shape;
            self.expect(shape.low == fence, node, "does not start where its left neighbour ends");
            self.expect(
                shape.height == *height.get_or_insert(shape.height),
                node,
                "has the wrong height for its level",
            );
            self.check_node(&whole, &mut hints).await?;
            next = shape.right.map(|right| (right.node, right.fence.to_vec()));
            nodes.insert(node, fence);
        }
        Ok(Some((nodes, hints)))
    }

    async fn check_node(&mut self, whole: &Node<'_>, hints: &mut Level) -> Result<()> {
        let (node, shape) = (whole.header.node, whole.header.shape);
        let (Shape { height, depth, low, right, offer, .. }, at) = (shape, node);
        let (band, expected_band) = (Band::at(node.offset()), Band::for_new_node(depth, height));
        self.expect(
            band == expected_band || Some(band) == expected_band.overflow(),
            at,
            "is in the wrong band",
        );
        self.expect(
            (depth == 0) == (node == self.tree.root()) && (depth > 0 || right.is_none()),
            at,
            "is wrong about being a root",
        );
        self.expect(right.is_none_or(|right| low < right.fence), at, "has fences in the wrong order");
        self.expect(whole.sorted().is_sorted_by(|first, second| first.0 < second.0), at, "has a key twice");
        self.report.levels = self.report.levels.max(u32::from(height) + 1);
        self.report.unfinished += u64::from(offer.is_some());
        match self.report.leaves.get_mut(node.server().index()).filter(|_| height == 0) {
            Some(leaves) => *leaves += 1,
            None => self.report.inner_nodes += u64::from(height > 0),
        }
        for entry in whole.entries() {
            self.expect(shape.covers(Target::Key(entry.key)), at, "has a key outside its fences");
            self.expect(
                entry.slot.fingerprint() == self.tree.geometry().fingerprint(entry.key),
                at,
                "has a wrong fingerprint",
            );
            if height > 0 {
                let child = entry.stored.child();
                let is_new = child.is_some_and(|child| hints.insert(child, entry.key.to_vec()).is_none());
                self.expect(is_new, at, "has an entry that is no child, or a child twice");
            } else {
                self.check_entry(at, entry.key, entry.stored).await?;
            }
        }
        Ok(())
    }

    async fn check_entry(&mut self, leaf: NodeRef, key: &[u8], stored: Stored<'_>) -> Result<()> {
        let intent = Intent::parse(stored);
        let is_status = self.tree.id() == TreeId::TRANSACTIONS;
        self.report.unfinished += u64::from(is_status || intent.is_some());
        self.report.keys += u64::from(!is_status);
        for side in
            intent.map_or([Some(stored), None], |intent| [intent.old, intent.new]).into_iter().flatten()
        {
            let value = Value::parse(side);
            self.expect(value.is_some(), leaf, "has an entry that is no value");
            let Some(Value { body: Body::Extent(pieces), .. }) = value else { continue };
            let is_whole = extent::read(&self.tree.request, key, pieces, &mut Vec::new()).await?;
            for piece in pieces {
                let (offset, bytes) =
                    (piece.address.offset(), PieceHead::allocation_bytes(key.len(), piece.len));
                self.report.pieces += 1;
                self.reach(
                    piece.address,
                    Allocation {
                        offset,
                        bytes,
                        generation: piece.generation,
                        tree: self.tree.id(),
                        is_node: false,
                    },
                );
                self.expect(
                    is_whole,
                    NodeRef { address: piece.address, generation: piece.generation },
                    "is in a value that fails its checksum",
                );
            }
        }
        Ok(())
    }
}
