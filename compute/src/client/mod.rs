//! One client as a whole: connecting, the state of all its layers, its background tasks, and closing.

mod background;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::{self, Describe, TreeRef};
use farleaf_common::protocol::memserver::Goodbye;
use farleaf_common::{Deadline, Durability, ErrorKind, Result, Runtime};
use farleaf_fabric::Fabric;
use farleaf_layout::{ServerId, TreeId};
use futures_util::future::join_all;
use tokio::sync::mpsc;

use crate::btree::{OwnedTree, TreeState};
use crate::metrics::Meter;
use crate::objects::ObjectState;
use crate::options::Options;
use crate::remote::{Cluster, OwnedRequest, Session};
use crate::txn::StatusPool;

/// What each layer keeps between calls. Cloning it shares all of that.
#[derive(Clone)]
pub struct ClientState {
    pub cluster: Arc<Cluster>,
    pub trees: Arc<TreeState>,
    pub status_pool: Arc<StatusPool>,
    pub objects: Arc<ObjectState>,
}

impl ClientState {
    /// Builds the layers, and starts the background tasks, which run until [`Self::close`].
    pub fn start(
        runtime: Arc<dyn Runtime>,
        fabric: Arc<dyn Fabric>,
        coordinator: CoordinatorClient,
        described: coordinator::Cluster,
        options: Options,
    ) -> Result<Self> {
        let (opened, new_sessions) = mpsc::unbounded_channel();
        let client = Self {
            trees: Arc::new(TreeState::new(options.cache_bytes)?),
            cluster: Arc::new(Cluster::new(runtime, fabric, coordinator, described, options, opened)),
            status_pool: Arc::default(),
            objects: Arc::default(),
        };
        client.cluster.runtime.spawn(background::run(client.clone(), new_sessions));
        Ok(client)
    }

    /// Opens a session with every memory server that is up.
    #[boxed]
    pub async fn connect_to_servers(&self) -> Result<()> {
        let cluster = &self.cluster;
        let limit = cluster.options.timeout.min(cluster.settings.lease);
        let connecting: Vec<_> = cluster.servers().map(|server| cluster.connect(server, limit)).collect();
        // A server that is down only fails the calls that need it. Any other error will not go away by itself.
        let mut errors = join_all(connecting).await.into_iter().filter_map(Result::err);
        errors.find(|error| !error.is_retryable()).map_or(Ok(()), Err)
    }

    /// `tree` under a new request, which has the client's whole timeout.
    pub fn owned_tree(&self, tree: TreeRef, meter: Option<&Arc<Meter>>) -> OwnedTree {
        OwnedTree::new(OwnedRequest::new(&self.cluster, meter), self.trees.clone(), tree)
    }

    /// The default bucket's tree, under a new request for background work.
    fn background_tree(&self) -> OwnedTree {
        self.owned_tree(self.cluster.built_in_tree(TreeId::DEFAULT), None)
    }

    /// The open sessions of trees and of objects.
    fn all_sessions(&self) -> impl Iterator<Item = Arc<Session>> {
        self.cluster.sessions().chain(self.objects.sessions())
    }

    /// Lets background work end, flushes, and disconnects from every server.
    #[boxed]
    pub async fn close(&self) -> Result<()> {
        let cluster = &self.cluster;
        if *cluster.closed.borrow() {
            return Ok(());
        }
        let owned = self.background_tree();
        self.status_pool.discard_all(&owned.tree());
        let is_idle = cluster.runtime.within(cluster.options.timeout, cluster.tasks.idle()).await.is_some();
        let flushed = match cluster.settings.durability {
            Durability::Buffered => owned.tree().request.flush_servers(false).await,
            _ => Ok(()),
        };
        // A session that ends without a goodbye makes its server ask for a sweep. That is what should happen if this
        // client leaves anything unfinished.
        if is_idle && !cluster.wants_sweep.load(Relaxed) {
            let (sessions, limit) =
                (Vec::from_iter(self.all_sessions()), cluster.settings.heartbeat_interval());
            join_all(sessions.iter().map(|session| session.caller.call(Goodbye, limit))).await;
        }
        cluster.closed.send_replace(true);
        self.all_sessions().for_each(|session| session.close());
        flushed
    }
}

/// The cluster's description, once all the memory servers that it was created with have joined.
#[boxed]
pub async fn await_cluster(
    runtime: &dyn Runtime,
    coordinator: &CoordinatorClient,
    options: &Options,
) -> Result<coordinator::Cluster> {
    let deadline = Deadline::new(options.timeout);
    loop {
        let cluster = coordinator.call(Describe, options.timeout).await?;
        if let Some(lost) = cluster.members.iter().position(|member| member.lost) {
            return Err(ErrorKind::DataLost.because(format_args!(
                "{} restarted with durability none, so its part of the data is lost; start a new cluster",
                ServerId(lost as u16)
            )));
        }
        let (joined, expected) = (cluster.members.len(), cluster.settings.founders);
        if joined >= expected {
            return Ok(cluster);
        }
        let incomplete =
            format!("only {joined} of the cluster's {expected} memory servers have joined; start the others");
        deadline.back_off(runtime, ErrorKind::Unavailable.because(incomplete)).await?;
    }
}
