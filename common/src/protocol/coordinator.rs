//! What can be asked of the coordinator.

use farleaf_layout::{NodeRef, ServerId, TreeId};
use serde::{Deserialize, Serialize};

use crate::Settings;
use crate::rpc::service;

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
        CondemnTree => bool,
        ForgetTree => (),
    }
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
    /// Its incarnation and the report's number within it. Stale reports are refused.
    pub order: (u64, u64),
    /// The regions that it keeps. Any others that it held are returned.
    pub keep: Vec<u32>,
    /// How many more it asks for.
    pub want: u32,
}

/// The reply to [`Report`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// Regions that the server's allocator now holds as well. Fewer than asked if it is full.
    pub regions: Vec<u32>,
}

/// Asks for a snapshot epoch larger than any before.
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
pub struct DropBucket(pub BucketName);

/// Asks whether a tree is garbage. If it was only begun, it is from now on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CondemnTree(pub TreeId);

/// Says that all of a dropped tree's memory is durably free.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ForgetTree(pub TreeId);
