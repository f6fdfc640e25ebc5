//! The coordinator's durable state, which changes only by [`State::apply`] of a command that is in the log.
//!
//! Applying a command decides nothing, and has no I/O, clock or randomness. So the same log always gives the same
//! state. A checkpoint stores the state as it is, so the order of the fields here is part of the format.

mod change;
mod heap;
mod member;

use std::collections::{BTreeMap, BTreeSet};

use farleaf_common::protocol::coordinator::{BucketName, TreeRef};
use farleaf_common::protocol::objects::{Location, Registration};
use farleaf_layout::{Geometry, ServerId, TreeId};
use serde::{Deserialize, Serialize};

pub use self::change::{Change, Command};
use self::heap::Heap;
pub use self::heap::ObjectSession;
#[cfg(test)]
pub use self::member::IDLE_REPORTS;
pub use self::member::MemberState;

/// The settings that are fixed when a cluster is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FixedSettings {
    pub id: u64,
    pub founders: usize,
    pub geometry: Geometry,
    /// Whether memory servers keep their data on disk.
    pub durable: bool,
}

/// Where an object's bytes are. An empty object has no place.
pub type Place = Option<Location>;

/// All that the log has established.
#[derive(Debug, Serialize, Deserialize)]
pub struct State {
    tables: Tables,
    /// By key. This is apart from the tables because it can be large, and the proposer keeps a copy of those.
    objects: BTreeMap<Box<[u8]>, Place>,
}

/// The state without the objects' keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tables {
    pub fixed: FixedSettings,
    /// The last incarnation or snapshot epoch that was given out.
    pub epoch: u64,
    /// By server id.
    pub members: Vec<MemberState>,
    /// The last tree id that was given out.
    pub last_tree: u64,
    /// Trees that are being created, and have no name yet.
    pub begun_trees: BTreeSet<TreeId>,
    pub buckets: BTreeMap<BucketName, TreeRef>,
    /// Trees that have lost their names, and may still hold memory.
    pub dropped_trees: BTreeMap<TreeId, TreeRef>,
}

impl State {
    /// The state of a new cluster.
    pub fn new(fixed: FixedSettings) -> Self {
        let tables = Tables {
            fixed,
            epoch: 0,
            members: Vec::new(),
            last_tree: TreeId::BUILT_IN.len() as u64 - 1,
            begun_trees: BTreeSet::new(),
            buckets: BTreeMap::new(),
            dropped_trees: BTreeMap::new(),
        };
        Self { tables, objects: BTreeMap::new() }
    }

    pub fn tables(&self) -> &Tables {
        &self.tables
    }

    /// The object with this key, if there is one.
    pub fn object(&self, key: &[u8]) -> Option<Place> {
        self.objects.get(key).copied()
    }

    pub fn object_count(&self) -> usize {
        self.objects.len()
    }

    /// Applies a command. `None` if it does not fit the state, which means that it is from another log.
    pub fn apply(&mut self, command: Command) -> Option<()> {
        for change in command {
            self.tables.apply(&change, |key| self.objects.remove(key))?;
            if let Change::Registered(Registration { key, written }) = change {
                self.objects.insert(key.into(), written.map(|(_, location)| location));
            }
        }
        Some(())
    }
}

impl Tables {
    pub fn heap(&mut self, server: ServerId) -> Option<&mut Heap> {
        Some(&mut self.members.get_mut(server.index())?.heap)
    }

    /// Applies the tables' part of a change. `None` if it does not fit them.
    ///
    /// The caller keeps the objects' keys. `remove_object` removes one, and returns the object that it had.
    pub fn apply(
        &mut self,
        change: &Change,
        remove_object: impl FnOnce(&[u8]) -> Option<Place>,
    ) -> Option<()> {
        match *change {
            Change::Epoch(epoch) => self.epoch = epoch,
            Change::Joined { server, owner, ref address, regions, lost } => {
                if server.index() == self.members.len() {
                    self.members.push(MemberState::default());
                }
                self.members.get_mut(server.index())?.rejoin(
                    owner,
                    address.clone(),
                    regions,
                    lost,
                    self.epoch,
                );
            }
            Change::Region { server, region, usage } => {
                self.members.get_mut(server.index())?.assign(region, usage)?;
            }
            Change::TreeBegun(tree) => {
                self.last_tree = tree.0;
                self.begun_trees.insert(tree);
            }
            Change::BucketCreated(ref name, tree) => {
                self.begun_trees.remove(&tree.id);
                self.buckets.insert(name.clone(), tree);
            }
            Change::BucketDropped(ref name) => {
                let tree = self.buckets.remove(name)?;
                self.dropped_trees.insert(tree.id, tree);
            }
            Change::TreeForgotten(tree) => {
                self.begun_trees.remove(&tree);
                self.dropped_trees.remove(&tree);
            }
            Change::SessionAdded(holder) => self.heap(holder.server)?.add_session(holder.session),
            Change::SessionsEnded(server, ref live) => self.heap(server)?.end_sessions(live.clone()),
            Change::Reserved(holder, ref range) => {
                self.heap(holder.server)?.reserve(holder.session, range.clone())?
            }
            Change::Returned(holder, ref range) => {
                self.heap(holder.server)?.take_back(holder.session, range.clone())?
            }
            Change::Registered(Registration { written, .. }) => {
                if let Some((session, location)) = written {
                    self.heap(location.server)?.register(session, location.range())?;
                }
            }
            Change::Deleted(ref key) => {
                if let Some(location) = remove_object(key)? {
                    self.heap(location.server)?.delete(location.range());
                }
            }
            Change::Freed(server, offset) => self.heap(server)?.free_deleted(offset)?,
        }
        Some(())
    }
}
