//! Requests about buckets.
//!
//! ```text
//! begun --create--> named --drop--> dropped --forget--> not listed
//! ```
//!
//! A client creates a bucket in steps: it gets a tree id, writes the root, and then registers the name. The sweep
//! frees the memory of every tree without a name. So before it touches a tree that is only begun, it has that tree
//! discarded, which makes the registration fail.

use farleaf_common::protocol::coordinator::{BucketName, Catalogue, CreateBucket, DropBucket, TreeRef};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::TreeId;

use super::Proposer;
use crate::state::Change;

impl Proposer {
    pub fn begin_tree(&mut self) -> TreeId {
        self.propose(Change::TreeBegun(TreeId(self.draft.last_tree + 1)));
        TreeId(self.draft.last_tree)
    }

    pub fn create_bucket(&mut self, CreateBucket { name, tree }: CreateBucket) -> Result<()> {
        if self.draft.buckets.contains_key(&name) {
            return Err(
                ErrorKind::AlreadyExists.because(format_args!("the bucket {:?} exists already", name.name))
            );
        }
        if !self.draft.begun_trees.contains(&tree.id) {
            return Err(ErrorKind::Unavailable
                .because("a sweep reclaimed the new bucket before it had a name; try again"));
        }
        self.propose(Change::BucketCreated(name, tree));
        Ok(())
    }

    pub fn open_bucket(&self, name: &BucketName) -> Option<TreeRef> {
        self.draft.buckets.get(name).copied()
    }

    pub fn catalogue(&self) -> Catalogue {
        Catalogue {
            buckets: self.draft.buckets.iter().map(|(name, tree)| (name.clone(), *tree)).collect(),
            dropped: self.draft.dropped_trees.values().copied().collect(),
        }
    }

    pub fn drop_bucket(&mut self, DropBucket { name, tree }: DropBucket) -> Result<TreeRef> {
        let tree = self.open_bucket(&name).filter(|named| named.id == tree).ok_or_else(|| name.missing())?;
        self.propose(Change::BucketDropped(name));
        Ok(tree)
    }

    pub fn discard_tree_if_unnamed(&mut self, tree: TreeId) -> bool {
        if self.draft.begun_trees.contains(&tree) {
            self.propose(Change::TreeForgotten(tree));
        }
        !TreeId::BUILT_IN.contains(&tree) && !self.draft.buckets.values().any(|named| named.id == tree)
    }

    pub fn forget_tree(&mut self, tree: TreeId) {
        if self.draft.dropped_trees.contains_key(&tree) {
            self.propose(Change::TreeForgotten(tree));
        }
    }
}
