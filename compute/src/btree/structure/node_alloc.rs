//! Reserving memory for nodes, writing them whole, linking them into the tree, and freeing them.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Bug, Result};
use farleaf_layout::{
    Address, Allocation, Band, Geometry, NODE_BYTES, NodeRef, Pool, RecordWriter, Rewrite, Shape, Stamp,
    TreeId, write_node,
};

use crate::btree::Tree;
use crate::btree::lock::NodeLock;
use crate::btree::locked_node::{LockedNode, lock_and_read};
use crate::btree::search::await_durable_link;
use crate::remote::{LeasedMemory, Request, Session, placement};

/// Memory for a new node, with its address locked.
///
/// Nothing points to it yet, but the lock is still needed. If this client dies, the server redoes its last record
/// only on nodes that it still has locked, which keeps that redo from undoing a later write. And the client that
/// freed the last node at this address unlocks it only after its WRITEs have landed, so the lock waits for those.
pub struct ReservedNode<'a> {
    pub node: NodeRef,
    pub memory: LeasedMemory,
    pub lock: NodeLock<'a>,
}

impl<'a> ReservedNode<'a> {
    /// Locks `memory`, and draws the generation of the node that it will hold.
    pub async fn lock(request: &Request<'a>, memory: LeasedMemory) -> Result<Self> {
        let address = Address::new(memory.session.server, memory.offset);
        let node = NodeRef { address, generation: memory.session.new_generation() };
        Ok(Self { node, lock: NodeLock::acquire_unused(request, &memory.session, node).await?, memory })
    }

    /// Reserves a node of this shape: on the `preferred` server, unless that has more than its share.
    pub async fn reserve(request: &Request<'a>, preferred: &Arc<Session>, shape: &Shape<'_>) -> Result<Self> {
        let pool = Pool::Nodes(Band::for_new_node(shape.depth, shape.height));
        Self::lock(request, placement::allocate(request, preferred, pool, NODE_BYTES as u64).await?).await
    }

    /// Adds to `record` the claim of this memory for `tree`, and the node's first contents.
    fn write(
        &self,
        record: &mut RecordWriter<'_>,
        geometry: &Geometry,
        tree: TreeId,
        contents: &Rewrite<'_>,
    ) {
        self.lock.hand_to_record(record, Stamp::ORIGIN);
        self.memory.mark_claimed();
        record.claim(&Allocation::of_node(self.node, tree));
        write_node(record, geometry, self.node, contents);
    }
}

/// Creates the empty root of tree `id`, durably.
#[boxed]
pub async fn create_root(request: &Request<'_>, id: TreeId) -> Result<TreeRef> {
    let sessions = request.all_sessions().await?;
    let preferred = &sessions[id.0 as usize % sessions.len()];
    let root = ReservedNode::reserve(request, preferred, &Shape::EMPTY_ROOT).await?;
    let (session, empty) = (&root.memory.session, Rewrite { shape: Shape::EMPTY_ROOT, entries: &[] });
    let stamp =
        request.post_record(session, |record| root.write(record, request.geometry(), id, &empty)).await?;
    request.await_durable(session, stamp).await?;
    Ok(TreeRef { id, root: root.node })
}

/// Writes `new_contents` to a reserved node, and replaces the contents of `old` with `old_contents`, which point to
/// it. That releases both locks. Returns whether the two are on different servers.
///
/// On one server it is a single record, which a crash keeps or loses whole. On two, the new node is durable before
/// the pointer is written (rule 1), and the pointer is durable when this returns (rule 2).
pub async fn link_new_node(
    tree: &Tree<'_>,
    old: &LockedNode<'_>,
    old_contents: Rewrite<'_>,
    new: &ReservedNode<'_>,
    new_contents: &Rewrite<'_>,
) -> Result<bool> {
    let (request, old_server, new_server) = (&tree.request, old.session(), &new.memory.session);
    let write_new =
        |record: &mut RecordWriter<'_>| new.write(record, tree.geometry(), tree.id(), new_contents);
    let is_cross_server = !Arc::ptr_eq(old_server, new_server);
    if is_cross_server {
        let written = request.post_record(new_server, write_new).await?;
        if !Bug::PointerBeforeTarget.is_on() {
            request.await_durable(new_server, written).await?;
        }
    }
    let linked = request.post_record(old_server, |record| {
        // The link stamp tells readers which record to wait for before they follow the pointer.
        let link_stamp = if is_cross_server { record.stamp() } else { Stamp::ORIGIN };
        if !is_cross_server {
            write_new(record);
        }
        let shape = Shape { link_stamp, ..old_contents.shape };
        log_rewrite(tree, record, old, &Rewrite { shape, ..old_contents });
    });
    let linked = linked.await?;
    if is_cross_server {
        await_durable_link(request, old_server, linked).await?;
    }
    // Only now may the new node be cached, since a cached directory is all that a fast-path read needs.
    cache_rewritten(tree, old.node(), &old_contents);
    cache_rewritten(tree, new.node, new_contents);
    Ok(is_cross_server)
}

/// Replaces the contents of a locked node, and releases it.
pub async fn rewrite(tree: &Tree<'_>, node: &LockedNode<'_>, contents: &Rewrite<'_>) -> Result<Stamp> {
    let build = |record: &mut RecordWriter<'_>| log_rewrite(tree, record, node, contents);
    let stamp = tree.request.post_record(node.session(), build).await?;
    cache_rewritten(tree, node.node(), contents);
    Ok(stamp)
}

/// Adds a locked node's new contents to `record`. The old are wiped first, so no entry is valid in two places.
pub fn log_rewrite(
    tree: &Tree<'_>,
    record: &mut RecordWriter<'_>,
    node: &LockedNode<'_>,
    contents: &Rewrite<'_>,
) {
    node.hand_to_record(record);
    if !Bug::NoWipe.is_on() {
        record.wipe(node.node(), tree.geometry().node_bytes);
    }
    write_node(record, tree.geometry(), node.node(), contents);
}

/// Brings the cache up to date with a node that this client has just written whole.
pub fn cache_rewritten(tree: &Tree<'_>, node: NodeRef, contents: &Rewrite<'_>) {
    // A root is cached among the inner nodes even while it is a leaf.
    if contents.shape.height > 0 || node == tree.root() {
        tree.cache().remove(node.address);
    }
    if contents.shape.height == 0 {
        let header_bytes = contents.shape.header_bytes(contents.entries.len());
        let slots = Vec::from_iter(contents.slots(tree.geometry()));
        tree.cache().directories.insert(node, header_bytes, slots.into_iter());
    }
}

/// Adds to `record` the wiping and freeing of a locked node.
pub fn log_free(tree: &Tree<'_>, record: &mut RecordWriter<'_>, node: &LockedNode<'_>) {
    node.hand_to_record(record);
    record.free_node(node.node(), tree.geometry().node_bytes);
    tree.cache().remove(node.node().address);
}

/// Wipes and frees a node that no durable pointer leads to. False if it had been freed already.
#[boxed]
pub async fn free_node(tree: &Tree<'_>, node: NodeRef) -> Result<bool> {
    let Some(locked) = lock_and_read(tree, node).await? else { return Ok(false) };
    tree.request.post_record(locked.session(), |record| log_free(tree, record, &locked)).await.map(|_| true)
}
