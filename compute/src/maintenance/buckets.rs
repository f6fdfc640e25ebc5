//! Creating and dropping the trees of buckets. The coordinator maps names to trees.
//!
//! A fast-path read needs nothing but a leaf, so taking a tree's name away does not stop clients from reading it. A
//! dropped tree is unreadable only once every node has been wiped. The nodes are found in the servers' lists of
//! allocations, since the tree's own pointers break as it is taken apart. Writers may go on splitting meanwhile, but
//! only under the lock of a node that is still to be freed, so the work comes to an end.

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::{
    BeginTree, BucketName, CreateBucket, DropBucket, ForgetTree, OpenBucket, TreeRef,
};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{NodeRef, TreeId};
use futures_util::future::join_all;

use super::inventory::{list_allocations, list_trees};
use crate::btree::structure::{create_root, free_node};
use crate::btree::{OwnedTree, Tree};
use crate::extent;
use crate::remote::{Request, retry};

const FREES_IN_FLIGHT: usize = 32;

/// Creates an empty tree and gives it `name`. `any_tree` only supplies the request, here and below.
#[boxed]
pub async fn create(any_tree: OwnedTree, name: BucketName) -> Result<TreeRef> {
    let tree = any_tree.tree();
    retry!(
        tree.request,
        try_create(&tree, &name).await.inspect_err(|error| tree.request.ask_for_sweep(error))
    )
}

async fn try_create(any_tree: &Tree<'_>, name: &BucketName) -> Result<TreeRef> {
    let (request, coordinator) = (&any_tree.request, &any_tree.request.cluster.coordinator);
    let tree = create_root(request, coordinator.call(BeginTree, request.wait_limit()).await?).await?;
    let named = coordinator.call_once(CreateBucket { name: name.clone(), tree }, request.wait_limit()).await;
    // After an unknown outcome the tree may have its name, so only the sweep can tell whether to free it.
    if named.as_ref().is_err_and(|error| error.kind() != ErrorKind::OutcomeUnknown) {
        destroy_in_background(any_tree, tree.id);
    }
    named.map(|()| tree)
}

/// Removes `name` and makes its tree unreadable. The tree's large values are freed in the background.
#[boxed]
pub async fn drop_bucket(any_tree: OwnedTree, name: BucketName) -> Result<()> {
    let any_tree = any_tree.tree();
    let request = &any_tree.request;
    let dropped = match retry!(request, remove_name(request, &name).await) {
        // An earlier call may have removed the name and then failed, leaving the tree readable.
        Err(error) if error.kind() == ErrorKind::NoSuchBucket => {
            return free_nodes_of_dropped_trees(&any_tree).await.and(Err(error));
        }
        dropped => dropped.inspect_err(|error| request.ask_for_sweep(error))?,
    };
    // The root goes first, so that a search which meets a freed node ends with `NoSuchBucket`.
    let root_freed = retry!(request, free_node(&any_tree, dropped.root).await);
    let all_freed = retry!(request, free_all_nodes(&any_tree, dropped.id).await);
    destroy_in_background(&any_tree, dropped.id);
    root_freed.and(all_freed).map(drop).map_err(|error| {
        ErrorKind::OutcomeUnknown.because(format_args!(
            "the bucket has lost its name, but may be readable until the next sweep: {error}"
        ))
    })
}

async fn remove_name(request: &Request<'_>, name: &BucketName) -> Result<TreeRef> {
    let coordinator = &request.cluster.coordinator;
    let tree = coordinator.call(OpenBucket(name.clone()), request.wait_limit()).await?;
    // The request names the tree too, so that if it arrives late it spares a newer bucket of the same name.
    let drop = DropBucket { name: name.clone(), tree: tree.ok_or_else(|| name.missing())?.id };
    coordinator.call_once(drop, request.wait_limit()).await
}

/// Makes every tree that has lost its name unreadable.
async fn free_nodes_of_dropped_trees(any_tree: &Tree<'_>) -> Result<()> {
    for dropped in list_trees(&any_tree.request).await?.dropped {
        free_node(any_tree, dropped.root).await?;
        free_all_nodes(any_tree, dropped.id).await?;
    }
    Ok(())
}

/// Durably wipes and frees every node of a tree that has no name. Returns the bytes freed.
#[boxed]
async fn free_all_nodes(any_tree: &Tree<'_>, id: TreeId) -> Result<u64> {
    let request = &any_tree.request;
    let (mut freed_bytes, mut empty_passes) = (0, 0);
    // Servers are listed one after another, so a single empty pass could miss a split that put a new node on a
    // server that had just been listed.
    while empty_passes < 2 {
        request.check_deadline(&"the writers of a dropped bucket to stop")?;
        let mut nodes = list_allocations(request, &request.all_sessions().await?, Some(id)).await?;
        nodes.retain(|(_, allocation)| allocation.is_node);
        empty_passes = if nodes.is_empty() { empty_passes + 1 } else { 0 };
        for nodes in nodes.chunks(FREES_IN_FLIGHT) {
            let frees: Vec<_> = nodes
                .iter()
                .map(|&(address, found)| {
                    free_node(any_tree, NodeRef { address, generation: found.generation })
                })
                .collect();
            for (was_freed, (_, allocation)) in join_all(frees).await.into_iter().zip(nodes) {
                if was_freed? {
                    freed_bytes += allocation.bytes;
                    request.deadline.renew();
                }
            }
        }
    }
    Ok(freed_bytes)
}

/// Frees all the memory of a tree that has no name, and has the coordinator forget it. Returns the bytes freed.
#[boxed]
pub(super) async fn destroy(any_tree: &Tree<'_>, id: TreeId) -> Result<u64> {
    let request = &any_tree.request;
    let mut freed_bytes = free_all_nodes(any_tree, id).await?;
    let sessions = request.all_sessions().await?;
    let allocations = list_allocations(request, &sessions, Some(id)).await?;
    for (address, piece) in allocations.into_iter().filter(|(_, found)| !found.is_node) {
        extent::free_piece(request, address, piece.generation).await?;
        freed_bytes += piece.bytes;
        request.deadline.renew();
    }
    for session in &sessions {
        request.flush(session).await?;
    }
    request.cluster.coordinator.call(ForgetTree(id), request.wait_limit()).await.map(|()| freed_bytes)
}

fn destroy_in_background(any_tree: &Tree<'_>, id: TreeId) {
    let owned = any_tree.fork();
    any_tree.request.spawn(async move {
        let tree = owned.tree();
        // Each attempt has a deadline of its own, which it renews as it goes. The outer one bounds the retries.
        if let Err(error) = retry!(tree.request, destroy(&tree.fork().tree(), id).await) {
            tree.request.ask_for_sweep(&error);
        }
    });
}
