//! The state of a cluster, asked over control connections alone. It works while the cluster does not.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::Describe;
use farleaf_common::protocol::memserver::{GetStatus, Status};
use farleaf_common::rpc::Caller;
use farleaf_common::{ErrorKind, Result, Runtime, Settings};
use farleaf_layout::ServerId;
use futures_util::future::join_all;

/// A cluster and its memory servers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The cluster's identity.
    pub id: u64,
    /// Its settings.
    pub settings: Settings,
    /// Its memory servers, by id.
    pub memservers: Vec<ServerStatus>,
}

/// One memory server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Its control address.
    pub address: String,
    /// Its figures, or why it did not give them.
    pub figures: Result<Status>,
}

/// Asks the coordinator at `coordinator`, and then each memory server, waiting up to `limit` for each step.
pub async fn status(runtime: &Arc<dyn Runtime>, coordinator: &str, limit: Duration) -> Result<ClusterStatus> {
    let cluster =
        CoordinatorClient::new(runtime.clone(), coordinator.to_owned()).call(Describe, limit).await?;
    let asking = cluster.members.into_iter().zip(0..).map(|(member, id)| async move {
        let ask = async {
            Caller::connect(runtime, &ServerId(id).to_string(), &member.address)
                .await?
                .call(GetStatus, limit)
                .await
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
        settings: cluster.settings,
        memservers: join_all(asking.collect::<Vec<_>>()).await,
    })
}
