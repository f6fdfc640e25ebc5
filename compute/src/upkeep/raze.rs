//! Destroying a tree, by the servers' lists of its allocations and not by its pointers.
//!
//! A warm get needs nothing but a leaf, so a dropped tree is unreadable only once every node is wiped.
//! Writers may split nodes meanwhile, but only under the lock of a node that is still to be buried.

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_common::protocol::coordinator::ForgetTree;
use farleaf_layout::{NodeRef, TreeId};
use futures_util::future::join_all;

use crate::op::Op;

const BURIALS_IN_FLIGHT: usize = 32;

impl Op<'_> {
    /// Wipes and frees every node of a tree that has no name, durably. Returns the bytes freed.
    #[boxed]
    pub async fn bury_tree(&self, tree: TreeId) -> Result<u64> {
        let (mut freed, mut clean_passes) = (0, 0);
        // Servers are listed one after another, so one clean pass could miss a birth on the first.
        while clean_passes < 2 {
            self.expect_time(&"the writers of a dropped bucket to stop")?;
            let mut nodes = self.allocations(&self.all_sessions().await?, Some(tree)).await?;
            nodes.retain(|(_, allocation)| allocation.is_node);
            clean_passes = if nodes.is_empty() { clean_passes + 1 } else { 0 };
            for nodes in nodes.chunks(BURIALS_IN_FLIGHT) {
                let burials: Vec<_> = nodes
                    .iter()
                    .map(|&(address, found)| self.bury(NodeRef { address, generation: found.generation }))
                    .collect();
                for (buried, (_, allocation)) in join_all(burials).await.into_iter().zip(nodes) {
                    if buried? {
                        freed += allocation.bytes;
                        self.deadline.renew();
                    }
                }
            }
        }
        Ok(freed)
    }

    /// Makes every bucket that has lost its name unreadable.
    #[boxed]
    pub async fn bury_dropped_trees(&self) -> Result<()> {
        for tree in self.trees().await?.1 {
            self.bury(tree.root).await?;
            self.bury_tree(tree.id).await?;
        }
        Ok(())
    }

    /// Frees all of a tree that has no name, and has the coordinator forget it. Returns the bytes freed.
    #[boxed]
    pub async fn raze(&self, tree: TreeId) -> Result<u64> {
        let mut freed = self.bury_tree(tree).await?;
        let sessions = self.all_sessions().await?;
        for (address, piece) in
            self.allocations(&sessions, Some(tree)).await?.into_iter().filter(|(_, found)| !found.is_node)
        {
            self.free_piece(address, piece.generation).await?;
            freed += piece.bytes;
            self.deadline.renew();
        }
        for session in &sessions {
            self.flush(session).await?;
        }
        self.cluster.coordinator.call(ForgetTree(tree), self.limit()).await.map(|()| freed)
    }
}
