//! The state machine. It has no I/O, clock or randomness.
//!
//! A request is first decided and then recorded as [`Change`]s. Only changes are logged, so replaying
//! an old log does not depend on how a later release would decide.

mod buckets;
mod members;

use std::collections::{BTreeMap, BTreeSet};

use farleaf_common::protocol::coordinator::{BucketName, TreeRef};
use farleaf_layout::{Geometry, ServerId, TreeId};
use serde::{Deserialize, Serialize};

use self::members::{MemberState, RegionUse};

/// What is fixed when a cluster is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    pub id: u64,
    pub founders: usize,
    pub geometry: Geometry,
    /// Whether memory servers keep their data on disk.
    pub durable: bool,
}

/// Everything that the coordinator knows. Checkpoints store it as it is.
#[derive(Debug, Serialize, Deserialize)]
pub struct State {
    pub charter: Charter,
    /// The last incarnation or snapshot epoch that was given out.
    epoch: u64,
    members: Vec<MemberState>,
    last_tree: u64,
    begun_trees: BTreeSet<TreeId>,
    buckets: BTreeMap<BucketName, TreeRef>,
    dropped_trees: BTreeMap<TreeId, TreeRef>,
    #[serde(skip)]
    unlogged: Vec<Change>,
}

/// One step of the log. Variants are only ever added at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Epoch(u64),
    Joined { server: ServerId, owner: u64, address: String, regions: u32, lost: bool },
    Region { server: ServerId, region: u32, usage: Option<RegionUse> },
    TreeBegun(TreeId),
    BucketCreated(BucketName, TreeRef),
    BucketDropped(BucketName),
    TreeForgotten(TreeId),
}

impl State {
    pub fn new(charter: Charter) -> Self {
        Self {
            charter,
            epoch: 0,
            members: Vec::new(),
            last_tree: TreeId::BUILT_IN.len() as u64 - 1,
            begun_trees: BTreeSet::new(),
            buckets: BTreeMap::new(),
            dropped_trees: BTreeMap::new(),
            unlogged: Vec::new(),
        }
    }

    /// The changes since the last call, which must be durable before their replies are sent.
    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.unlogged)
    }

    pub fn next_epoch(&mut self) -> u64 {
        self.record(Change::Epoch(self.epoch + 1));
        self.epoch
    }

    fn record(&mut self, change: Change) {
        self.unlogged.push(change.clone());
        self.apply(change).expect("a change that was just decided fits the state");
    }

    /// `None` if the change does not fit the state, as from a log that is not this state's.
    pub fn apply(&mut self, change: Change) -> Option<()> {
        match change {
            Change::Epoch(epoch) => self.epoch = epoch,
            Change::Joined { server, owner, address, regions, lost } => {
                if server.index() == self.members.len() {
                    self.members.push(MemberState::default());
                }
                self.members.get_mut(server.index())?.rejoin(owner, address, regions, lost, self.epoch);
            }
            Change::Region { server, region, usage } => {
                let regions = &mut self.members.get_mut(server.index())?.in_use;
                match usage {
                    Some(usage) => regions.insert(region, usage),
                    None => regions.remove(&region),
                };
            }
            Change::TreeBegun(tree) => {
                self.last_tree = tree.0;
                self.begun_trees.insert(tree);
            }
            Change::BucketCreated(name, tree) => {
                self.begun_trees.remove(&tree.id);
                self.buckets.insert(name, tree);
            }
            Change::BucketDropped(name) => {
                let tree = self.buckets.remove(&name)?;
                self.dropped_trees.insert(tree.id, tree);
            }
            Change::TreeForgotten(tree) => {
                self.begun_trees.remove(&tree);
                self.dropped_trees.remove(&tree);
            }
        }
        Some(())
    }
}
