//! What can be asked of the coordinator.

use std::collections::BTreeSet;

use farleaf_layout::{NodeRef, ServerId, TreeId};
use serde::{Deserialize, Serialize};

use super::memserver::SessionId;
use super::objects::{Delete, Exists, Found, Lookup, Reconcile, Register, Reserve, Reserved, Unpin};
use crate::rpc::service;
use crate::{Error, ErrorKind, Settings};

service! {
    /// A request to the coordinator.
    Request {
        Describe => Cluster,
        Join => Joined,
        Report => Grant,
        NextEpoch => u64,
        BeginTree => TreeId,
        CreateBucket => (),
        OpenBucket => Option<TreeRef>,
        ListBuckets => Catalogue,
        DropBucket => TreeRef,
        DiscardTreeIfUnnamed => bool,
        ForgetTree => (),
        GetStatistics => Statistics,
        ListRegions => Vec<(u32, RegionUse)>,
        Reserve => Reserved,
        Register => Vec<bool>,
        Lookup => Vec<Option<Found>>,
        Exists => Vec<bool>,
        Delete => Vec<bool>,
        Unpin => bool,
        Reconcile => (),
        Greet => u64,
    }
}

/// Opens a connection, and asks for the cluster's id.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greet {
    /// Drawn at random for this connection.
    pub name: u64,
    /// The last connection that carried the caller's requests. None that is still on its way will be carried out.
    pub previous: Option<u64>,
}

/// Asks for the settings and the members.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Describe;

/// A cluster, as the coordinator knows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    /// Drawn at random when the cluster is created, and written in every file.
    pub id: u64,
    /// The settings.
    pub settings: Settings,
    /// The memory servers, by id.
    pub members: Vec<Member>,
}

/// A memory server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its control address.
    pub address: String,
    /// How many data regions it hosts.
    pub regions: u32,
    /// Whether it restarted without a disk, and so without its data.
    pub lost: bool,
}

/// A memory server announces that it has started. Repeating it is harmless.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Join {
    /// The identity of its data folder, or of this run if it has none.
    pub owner: u64,
    /// A [`NextEpoch`] of this run's own. It tells a late copy of this request from a restart, and has a late
    /// request of an earlier run refused as a conflict.
    pub run: u64,
    /// Its control address.
    pub address: String,
    /// How many data regions it hosts.
    pub regions: u32,
}

/// The reply to [`Join`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Joined {
    /// The server's id.
    pub server: ServerId,
    /// Larger than any earlier incarnation or snapshot epoch in the cluster.
    pub incarnation: u64,
    /// The regions that its allocator holds.
    pub regions: Vec<u32>,
    /// Whether an earlier run took the server's data with it.
    pub lost: bool,
}

/// A memory server's heartbeat, in which it settles which regions its allocator holds.
///
/// It states what it has rather than what changed, so a lost reply is mended by the next report.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Who reports.
    pub server: ServerId,
    /// Its incarnation and the report's number within it. Stale reports are refused: as a conflict, if the
    /// server has joined again.
    pub order: (u64, u64),
    /// The regions that it keeps. Any others that it held are returned.
    pub keep: Vec<u32>,
    /// How many more it asks for.
    pub want: u32,
    /// Which of its sessions have gone.
    pub roll: LiveSessions,
    /// Which empty regions of objects it asks to release.
    pub vacate: Vacate,
    /// The regions of the last [`Grant::vacated`] whose release is durable.
    pub released: Vec<u32>,
}

/// Which sessions of a server have gone: they are fenced, and all that they wrote has its place in the log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LiveSessions {
    /// The last session that was opened.
    pub newest: SessionId,
    /// The sessions up to that one which have not gone.
    pub seated: BTreeSet<SessionId>,
}

impl LiveSessions {
    /// Whether nothing of `session` can ever reach the server's memory again.
    pub fn has_ended(&self, session: SessionId) -> bool {
        session <= self.newest && !self.seated.contains(&session)
    }
}

/// Which empty regions objects are to give up, besides those that the allocator cannot do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Vacate {
    /// None.
    Nothing,
    /// Those that stayed empty over several reports of this kind, which are the coordinator's only clock.
    Idle,
    /// All.
    All,
}

/// The reply to [`Report`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// Regions that the server's allocator now holds as well. Fewer than asked if it is full.
    pub regions: Vec<u32>,
    /// Regions that objects have left. They are free once the server has released their contents.
    pub vacated: Vec<u32>,
    /// What objects take on the server.
    pub object_bytes: u64,
}

/// Who has a region. Variants are only ever added at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RegionUse {
    /// Its server's allocator, for nodes or extents.
    Allocator,
    /// Objects, and the clients that store them.
    Objects,
    /// Nobody, but its server has yet to release what objects left in it.
    Vacated,
}

/// Asks for the regions of a server that are not free.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListRegions(pub ServerId);

/// Asks for the coordinator's figures.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetStatistics;

/// The coordinator's figures.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statistics {
    /// Registered objects.
    pub objects: u64,
    /// Buckets that users have created.
    pub buckets: u64,
    /// The memory servers, by id.
    pub servers: Vec<ServerStatistics>,
}

/// What the coordinator knows of one server's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerStatistics {
    /// Regions that nobody has.
    pub free_regions: u32,
    /// Regions for nodes and extents.
    pub allocator_regions: u32,
    /// Regions for objects.
    pub object_regions: u32,
    /// What objects take, with `deleted_bytes`.
    pub object_bytes: u64,
    /// What deleted objects take, because a view may still show them.
    pub deleted_bytes: u64,
    /// What clients have set aside for objects that they have not registered.
    pub reserved_bytes: u64,
    /// Pins on objects.
    pub pins: u64,
}

/// Asks for an epoch larger than any before, for a snapshot or a [`Join`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextEpoch;

/// A tree and where it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TreeRef {
    /// The id that its allocations carry.
    pub id: TreeId,
    /// The root, which never moves.
    pub root: NodeRef,
}

/// A bucket's name. Hidden buckets have names of their own, and are not listed to users.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BucketName {
    /// Whether it belongs to Farleaf or to a layer above it, and not to the user.
    pub hidden: bool,
    /// The name.
    pub name: String,
}

impl BucketName {
    /// The error for a name that no bucket has.
    pub fn missing(&self) -> Error {
        ErrorKind::NoSuchBucket.because(format_args!("there is no bucket {:?}", self.name))
    }
}

/// Asks for the id of a tree that is about to be created.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BeginTree;

/// Names a begun tree whose root is durable. The first creation of a name wins.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CreateBucket {
    /// The name.
    pub name: BucketName,
    /// The tree.
    pub tree: TreeRef,
}

/// Looks a bucket up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenBucket(pub BucketName);

/// Asks for every bucket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListBuckets;

/// The reply to [`ListBuckets`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Catalogue {
    /// The buckets apart from the default one, by name.
    pub buckets: Vec<(BucketName, TreeRef)>,
    /// Trees that were dropped, and whose memory may not all be free yet.
    pub dropped: Vec<TreeRef>,
}

/// Takes a bucket's name away. Its tree is listed as dropped until [`ForgetTree`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DropBucket {
    /// The name.
    pub name: BucketName,
    /// The tree that it must have, so that a late request spares a newer bucket of that name.
    pub tree: TreeId,
}

/// Asks whether a tree is garbage. If it was only begun, it is from now on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiscardTreeIfUnnamed(pub TreeId);

/// Says that all of a dropped tree's memory is durably free.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ForgetTree(pub TreeId);
