//! The state of a cluster, asked over control connections alone. It works while the cluster does not.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::{Describe, GetStatistics, ServerStatistics};
use farleaf_common::protocol::memserver::{GetStatus, Status};
use farleaf_common::rpc::Caller;
use farleaf_common::{Durability, Error, ErrorKind, FabricKind, Result, Runtime};
use farleaf_layout::{Band, Pool, ServerId};
use futures_util::future::join_all;

/// A cluster and its memory servers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The cluster's identity.
    pub id: u64,
    /// How clients reach its memory.
    pub fabric: FabricKind,
    /// When it acknowledges writes.
    pub durability: Durability,
    /// How many memory servers must have joined before it serves.
    pub founders: usize,
    /// Its memory servers, by id.
    pub memservers: Vec<ServerStatus>,
    /// How many buckets it has, apart from the default one.
    pub buckets: u64,
    /// How many objects it has.
    pub objects: u64,
}

/// One memory server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Its control address.
    pub address: String,
    /// Its figures, or why it did not give them.
    pub figures: Result<ServerFigures>,
}

/// A memory server's own figures.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerFigures {
    /// All its memory for data.
    pub capacity_bytes: u64,
    /// What the used part holds.
    pub memory: MemoryUse,
    /// What the coordinator knows of its objects.
    pub objects: ObjectFigures,
    /// Regions that hold data.
    pub regions_in_use: u32,
    /// Connected clients.
    pub clients: u32,
    /// Log records that it has taken from clients and not yet synced.
    pub log_lag_bytes: u64,
    /// What the next recovery would replay.
    pub wal_bytes: u64,
    /// Syncs of the log since it started.
    pub syncs: u64,
    /// Checkpoints since it started.
    pub checkpoints: u64,
    /// Whether a checkpoint is being written.
    pub is_checkpointing: bool,
    /// Checkpoints that failed since it started.
    pub checkpoint_failures: u64,
    /// Verbs that its own CPU has executed. Only the `tcp` fabric needs any.
    pub verbs_executed: u64,
    /// Why it is not fit for writes, if it is not.
    pub trouble: Option<Error>,
    used_bytes: u64,
}

/// A memory server's allocated memory, by what it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryUse {
    /// The band of roots.
    pub root_bytes: u64,
    /// The band of inner nodes at depth 1.
    pub depth1_bytes: u64,
    /// The band of inner nodes at depth 2.
    pub depth2_bytes: u64,
    /// The band of deeper inner nodes, and of overflow from the bands above.
    pub deep_bytes: u64,
    /// The band of leaves.
    pub leaf_bytes: u64,
    /// Values that are too large for a leaf.
    pub extent_bytes: u64,
    /// Objects, with deleted ones that a view still shows.
    pub object_bytes: u64,
    /// Old versions that open snapshots need.
    pub snapshot_bytes: u64,
}

/// The objects of one memory server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectFigures {
    /// Regions that objects have.
    pub regions: u32,
    /// What clients have set aside for objects to come. It does not count as used.
    pub reserved_bytes: u64,
    /// Deleted objects that a view may still show.
    pub deleted_bytes: u64,
    /// Views, and copies under way.
    pub pins: u64,
}

impl ServerFigures {
    /// The sum of [`Self::memory`].
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    /// The fields are copied one by one, so that the message on the wire can change without breaking users.
    fn of(status: Status, known: ServerStatistics) -> Self {
        let ServerStatistics { object_regions, object_bytes, reserved_bytes, deleted_bytes, pins, .. } =
            known;
        // The server's own figure for objects is as old as its last report.
        let status = Status { object_bytes, ..status };
        let band_bytes = |band| status.pool_bytes[Pool::Nodes(band).index()];
        Self {
            capacity_bytes: status.capacity_bytes,
            memory: MemoryUse {
                root_bytes: band_bytes(Band::Root),
                depth1_bytes: band_bytes(Band::Depth1),
                depth2_bytes: band_bytes(Band::Depth2),
                deep_bytes: band_bytes(Band::Deep),
                leaf_bytes: band_bytes(Band::Leaf),
                extent_bytes: status.pool_bytes[Pool::Extents.index()],
                object_bytes,
                snapshot_bytes: status.snapshot_bytes,
            },
            objects: ObjectFigures { regions: object_regions, reserved_bytes, deleted_bytes, pins },
            regions_in_use: status.regions_in_use + object_regions,
            clients: status.clients,
            log_lag_bytes: status.log_lag_bytes,
            wal_bytes: status.wal_bytes,
            syncs: status.syncs,
            checkpoints: status.checkpoints,
            is_checkpointing: status.is_checkpointing,
            checkpoint_failures: status.checkpoint_failures,
            verbs_executed: status.verbs_executed,
            used_bytes: status.used_bytes(),
            trouble: status.trouble,
        }
    }
}

/// Asks the coordinator at `coordinator`, and then each memory server, waiting up to `limit` for each step.
pub async fn status(runtime: &Arc<dyn Runtime>, coordinator: &str, limit: Duration) -> Result<ClusterStatus> {
    let coordinator = CoordinatorClient::new(runtime.clone(), coordinator.to_owned());
    let cluster = coordinator.call(Describe, limit).await?;
    let statistics = coordinator.call(GetStatistics, limit).await?;
    let members = cluster.members.into_iter().zip(statistics.servers);
    let asking = members.zip(0..).map(|((member, known), id)| async move {
        let ask = async {
            let caller = Caller::connect(runtime, &ServerId(id).to_string(), &member.address).await?;
            Ok(ServerFigures::of(caller.call(GetStatus, limit).await?, known))
        };
        let silent =
            || Err(ErrorKind::Unavailable.because(format_args!("{} did not answer in time", ServerId(id))));
        ServerStatus {
            figures: runtime.within(limit, ask).await.unwrap_or_else(silent),
            address: member.address,
        }
    });
    Ok(ClusterStatus {
        id: cluster.id,
        fabric: cluster.settings.fabric,
        durability: cluster.settings.durability,
        founders: cluster.settings.founders,
        memservers: join_all(asking.collect::<Vec<_>>()).await,
        buckets: statistics.buckets,
        objects: statistics.objects,
    })
}
