//! Requests to the coordinator about members, regions and buckets. Those about objects are in [`super::objects`].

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
    /// The name of the caller's previous connection. The coordinator will carry out no more requests from
    /// that one.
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
    /// An epoch that this run of the server has drawn with [`NextEpoch`]. If the same one comes twice, it is
    /// a repeated request and not a restart. If the server has joined since the epoch was drawn, the request
    /// is refused as a conflict, because it may come from a dead run.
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
    /// Identifies this run of the server. It is larger than any earlier incarnation or snapshot epoch in the
    /// cluster.
    pub incarnation: u64,
    /// The regions that its allocator holds.
    pub regions: Vec<u32>,
    /// Whether the server's data was lost when an earlier run ended, which happens with durability `none`.
    pub lost: bool,
}

/// A memory server's periodic report, by which it also borrows and returns regions.
///
/// It lists the regions that the server holds, not what has changed. So if a reply is lost, the next report
/// corrects the coordinator's view.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// The server that reports.
    pub server: ServerId,
    /// Its incarnation and the report's number within it. Stale reports are refused: as a conflict, if the
    /// server has joined again.
    pub order: (u64, u64),
    /// The regions that it keeps. Any others that it held are returned.
    pub keep: Vec<u32>,
    /// How many more it asks for.
    pub want: u32,
    /// Which of its sessions have not ended.
    pub sessions: LiveSessions,
    /// Which empty object regions the coordinator should take away from objects.
    pub vacate: Vacate,
    /// The regions of the last [`Grant::vacated`] whose release is durable.
    pub released: Vec<u32>,
}

/// Which sessions of a server have not ended. A session has ended once it is fenced and all its records have
/// been drained into the log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LiveSessions {
    /// The last session that was opened.
    pub newest: SessionId,
    /// The sessions up to that one which have not ended.
    pub live: BTreeSet<SessionId>,
}

impl LiveSessions {
    /// Whether `session` has ended, so that no write of it can reach the server's memory again.
    pub fn has_ended(&self, session: SessionId) -> bool {
        session <= self.newest && !self.live.contains(&session)
    }
}

/// Which empty object regions to take back. Those that the server's allocator needs now are taken back in any
/// case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Vacate {
    /// No others.
    Nothing,
    /// Those that have stayed empty over several reports of this kind. Such reports come at fixed intervals,
    /// which lets the coordinator measure time without a clock.
    Idle,
    /// All empty ones.
    All,
}

/// The reply to [`Report`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// Regions that the server's allocator now holds as well. Fewer than asked if it is full.
    pub regions: Vec<u32>,
    /// Regions that objects have left. They are free once the server has released their contents.
    pub vacated: Vec<u32>,
    /// The memory that objects take on the server.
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
    /// The memory that objects take, including `deleted_bytes`.
    pub object_bytes: u64,
    /// The memory of deleted objects that a reader may still have pinned.
    pub deleted_bytes: u64,
    /// The memory that clients have reserved for objects that they have not registered.
    pub reserved_bytes: u64,
    /// Pins on objects.
    pub pins: u64,
}

/// Asks for an epoch larger than any before, for a snapshot or a [`Join`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextEpoch;

/// A tree's id and its root.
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

/// Gives a name to a tree from [`BeginTree`], once its root is durable. It fails if the name is taken.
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

/// Removes a bucket's name. Its tree is listed as dropped until [`ForgetTree`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DropBucket {
    /// The name.
    pub name: BucketName,
    /// The tree that the bucket must have, so that a delayed request cannot drop a newer bucket of the same
    /// name.
    pub tree: TreeId,
}

/// Asks whether a tree has no name, so that the sweep may free its memory. If the tree is still being
/// created, this makes sure that it never gets one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiscardTreeIfUnnamed(pub TreeId);

/// Says that all of a dropped tree's memory is durably free.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ForgetTree(pub TreeId);
