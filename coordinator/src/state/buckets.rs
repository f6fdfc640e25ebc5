//! The catalogue of buckets.
//!
//! A tree is begun, then named, then dropped, then forgotten. Memory that carries the id of a tree
//! without a name is garbage, unless the tree is only begun; the sweep condemns that one first, so
//! that it can never get a name afterwards.

use farleaf_common::protocol::coordinator::{BucketName, Catalogue, CreateBucket, DropBucket, TreeRef};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::TreeId;

use super::{Change, State};

impl State {
    pub fn begin_tree(&mut self) -> TreeId {
        self.record(Change::TreeBegun(TreeId(self.last_tree + 1)));
        TreeId(self.last_tree)
    }

    pub fn create_bucket(&mut self, CreateBucket { name, tree }: CreateBucket) -> Result<()> {
        if self.buckets.contains_key(&name) {
            return Err(
                ErrorKind::AlreadyExists.because(format_args!("the bucket {:?} exists already", name.name))
            );
        }
        if !self.begun_trees.contains(&tree.id) {
            return Err(ErrorKind::Unavailable
                .because("a sweep reclaimed the new bucket before it had a name; try again"));
        }
        self.record(Change::BucketCreated(name, tree));
        Ok(())
    }

    pub fn open_bucket(&self, name: &BucketName) -> Option<TreeRef> {
        self.buckets.get(name).copied()
    }

    pub fn catalogue(&self) -> Catalogue {
        Catalogue {
            buckets: self.buckets.iter().map(|(name, tree)| (name.clone(), *tree)).collect(),
            dropped: self.dropped_trees.values().copied().collect(),
        }
    }

    pub fn drop_bucket(&mut self, DropBucket { name, tree }: DropBucket) -> Result<TreeRef> {
        let tree = self.open_bucket(&name).filter(|named| named.id == tree).ok_or_else(|| name.missing())?;
        self.record(Change::BucketDropped(name));
        Ok(tree)
    }

    pub fn condemn_tree(&mut self, tree: TreeId) -> bool {
        if self.begun_trees.contains(&tree) {
            self.record(Change::TreeForgotten(tree));
        }
        !TreeId::BUILT_IN.contains(&tree) && !self.buckets.values().any(|named| named.id == tree)
    }

    pub fn forget_tree(&mut self, tree: TreeId) {
        if self.dropped_trees.contains_key(&tree) {
            self.record(Change::TreeForgotten(tree));
        }
    }
}
