//! Makes memory servers run out of room for leaves.
//!
//! One region holds more leaves than a run ever creates, so the workload cannot fill a server. Instead an extra
//! client leases all the free space.

use std::time::Duration;

use farleaf_common::Result;
use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::Describe;
use farleaf_common::protocol::memserver::{Hello, Lease};
use farleaf_common::rpc::Caller;
use farleaf_fabric::Dialing;
use farleaf_layout::{Band, NODE_BYTES, Pool, REGION_BYTES, ServerId};

use crate::cluster::COORDINATOR;
use crate::runtime::{self, WallClock};
use crate::world::process::Process;

const LIMIT: Duration = Duration::from_secs(1);

/// Leases all free space for leaves, on the server at address `only` or else on every server. It sends no
/// heartbeats, so it keeps the space until it is killed or its sessions expire.
pub async fn lease_all_leaf_space(process: Process, only: Option<String>) -> Result<()> {
    let runtime = runtime::of(process, WallClock::with_skew(0));
    let cluster =
        CoordinatorClient::new(runtime.clone(), COORDINATOR.to_owned()).call(Describe, LIMIT).await?;
    let (pool, min_bytes) = (Pool::Nodes(Band::Leaf), NODE_BYTES as u64);
    let lease = Lease { pool, min_bytes, want_bytes: REGION_BYTES, is_last_resort: false };
    let mut sessions = Vec::new();
    for (server, member) in (0..).map(ServerId).zip(cluster.members) {
        if only.as_ref().is_none_or(|only| *only == member.address) {
            let caller = Caller::connect(&runtime, "a memory server", &member.address).await?;
            caller
                .call(
                    Hello {
                        cluster: cluster.id,
                        server,
                        pid: process.0,
                        offer: process.offer(),
                        previous: None,
                    },
                    LIMIT,
                )
                .await?;
            while !caller.call(lease.clone(), LIMIT).await?.ranges.is_empty() {}
            sessions.push(caller);
        }
    }
    std::future::pending().await
}
