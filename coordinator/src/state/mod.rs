//! The state machine. It has no I/O, clock or randomness.
//!
//! A request is first decided and then recorded as [`Change`]s. Only changes are logged, so replaying
//! an old log does not depend on how a later release would decide.

mod buckets;
mod heap;
mod members;
mod objects;
mod tenants;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use farleaf_common::protocol::coordinator::{BucketName, LiveSessions, RegionUse, Statistics, TreeRef};
use farleaf_common::protocol::objects::{Holder, Location, Registration};
use farleaf_layout::{Geometry, ServerId, TreeId};
use serde::{Deserialize, Serialize};

use self::heap::Heap;
use self::members::MemberState;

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
    /// An empty object is nowhere.
    objects: BTreeMap<Box<[u8]>, Option<Location>>,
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
    Admitted(Holder),
    Departed(ServerId, LiveSessions),
    Reserved(Holder, Range<u64>),
    Returned(Holder, Range<u64>),
    Registered(Registration),
    Deleted(Vec<u8>),
    Freed(ServerId, u64),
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
            objects: BTreeMap::new(),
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

    /// Makes a state that has lost the end of its log safe to use beside memory servers that have not.
    pub fn allow_for_lost_changes(&mut self) {
        // Stored nodes may carry epochs and tree ids that the lost changes gave out. No log holds this many.
        const SKIPPED: u64 = 1 << 32;
        self.record(Change::Epoch(self.epoch + SKIPPED));
        let tree = TreeId(self.last_tree + SKIPPED);
        self.record(Change::TreeBegun(tree));
        self.record(Change::TreeForgotten(tree));
        // Any free region may have been lent since, and hold nodes or extents. Each server returns those of its
        // regions that it finds empty.
        for index in 0..self.members.len() {
            for region in Vec::from_iter(self.members[index].free_regions()) {
                let server = ServerId(index as u16);
                self.record(Change::Region { server, region, usage: Some(RegionUse::Allocator) });
            }
        }
    }

    pub fn statistics(&self) -> Statistics {
        Statistics {
            objects: self.objects.len() as u64,
            buckets: self.buckets.keys().filter(|name| !name.hidden).count() as u64,
            servers: self.members.iter().map(MemberState::statistics).collect(),
        }
    }

    fn heap(&mut self, server: ServerId) -> Option<&mut Heap> {
        Some(&mut self.members.get_mut(server.index())?.heap)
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
                self.members.get_mut(server.index())?.assign(region, usage)?;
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
            Change::Admitted(holder) => self.heap(holder.server)?.admit(holder.session),
            Change::Departed(server, roll) => self.heap(server)?.evict(roll),
            Change::Reserved(holder, range) => self.heap(holder.server)?.reserve(holder.session, range)?,
            Change::Returned(holder, range) => self.heap(holder.server)?.take_back(holder.session, range)?,
            Change::Registered(Registration { key, written }) => {
                if let Some((session, location)) = written {
                    self.heap(location.server)?.register(session, location.range())?;
                }
                self.objects.insert(key.into(), written.map(|(_, location)| location));
            }
            Change::Deleted(key) => {
                if let Some(location) = self.objects.remove(&key[..])? {
                    self.heap(location.server)?.delete(location.range());
                }
            }
            Change::Freed(server, offset) => self.heap(server)?.free_deleted(offset)?,
        }
        Some(())
    }
}
