//! Starting and stopping a memory server.
//!
//! A start reads the folder's manifest, learns the cluster's settings, maps the memory, joins the cluster, and
//! recovers. Only then does it start the log task and the reports to the coordinator, and accept connections.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::journal::{Identity, Journal, MANIFEST, Owner};
use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::{Cluster, Describe, Join, NextEpoch, Request};
use farleaf_common::protocol::memserver::Status;
use farleaf_common::rpc::Call;
use farleaf_common::{Channel, Deadline, Disk, Durability, ErrorKind, FabricKind, Result, Runtime};
use farleaf_fabric::{FabricError, Host};
use farleaf_layout::checksum;
use parking_lot::Mutex;

use crate::log::{DiskLog, Log, recover};
use crate::maintenance::Maintenance;
use crate::regions::Regions;
use crate::rings::Rings;
use crate::shared::{Shared, State};
use crate::snapshots::Snapshots;
use crate::{Options, session};

/// A running memory server. Clones are handles to the same one.
#[derive(Clone)]
pub struct Memserver {
    shared: Arc<Shared>,
    regions: Arc<Regions>,
}

impl Memserver {
    /// Waits for the coordinator, joins its cluster and recovers from `disk`.
    ///
    /// `open_host` gets the cluster's fabric, the number of regions to map, and a name that is this
    /// server's alone and stays the same over restarts.
    pub async fn start(
        runtime: Arc<dyn Runtime>,
        options: Options,
        disk: Option<Arc<dyn Disk>>,
        open_host: impl FnOnce(FabricKind, usize, String) -> Result<Arc<dyn Host>, FabricError> + Send + 'static,
    ) -> Result<Self> {
        let loading = disk.clone().map(|disk| runtime.unblock(move || Journal::load(disk, Owner::Memserver)));
        let journal = if let Some(loading) = loading { loading.await? } else { None };
        let coordinator = CoordinatorClient::new(runtime.clone(), options.coordinator.clone());
        let cluster = call_patiently(&*runtime, &coordinator, Describe).await?;
        let map = options.map(&cluster.settings.geometry)?;
        let journal = claim_folder(&runtime, &options, &cluster, disk, journal).await?;

        let identity = journal.as_ref().map(|journal| journal.identity().owner);
        let name = format!(
            "{:016x}-{:016x}",
            cluster.id,
            identity.unwrap_or(checksum(options.advertise.as_bytes(), 0))
        );
        let host = runtime.unblock(move || {
            let host = open_host(cluster.settings.fabric, map.total_regions(), name)?;
            host.expose(0..map.shared_regions()).map(|()| host)
        });
        let host = host.await.map_err(|error| ErrorKind::Setup.because(error))?;
        let owner = identity.unwrap_or_else(|| runtime.random());
        // A conflict means that an earlier request to join arrived in between, from a dead run or from this
        // one. Each of those arrives only once, so the loop ends.
        let joined = loop {
            let run = call_patiently(&*runtime, &coordinator, NextEpoch).await?;
            let join = Join { owner, run, address: options.advertise.clone(), regions: map.data_regions };
            match call_patiently(&*runtime, &coordinator, join).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                joined => break joined?,
            }
        };

        let inputs = (host.clone(), cluster.clone(), joined.clone());
        let recovered = runtime
            .unblock(move || recover(inputs.0.memory(), map.data_bytes(), &inputs.1, &inputs.2, journal))
            .await?;
        // A server that has only its first region stays small, and does not fault its pages in ahead of use.
        if let regions @ [_, _, ..] = &joined.regions[..] {
            let (host, regions) = (host.clone(), regions.to_vec());
            runtime.spawn_blocking(Box::new(move || {
                regions.into_iter().for_each(|region| host.warm(region as usize))
            }));
        }
        let state = State {
            rings: Rings::new(map, recovered.floor),
            allocator: recovered.allocator,
            snapshots: Snapshots::new(joined.incarnation),
            maintenance: Maintenance::new(recovered.had_data),
            sessions_opened: 0,
            unrepaired: Default::default(),
            is_held_back: false,
            live_sessions: Default::default(),
            server_ops: Vec::new(),
            flushes: Vec::new(),
            rejected: Default::default(),
            is_shutting_down: false,
            disk_full: None,
            status: Status::default(),
            log_failure: None,
            refusal: joined.lost.then(|| {
                ErrorKind::DataLost.because(format_args!(
                    "{} restarted with durability none, so its part of the data is lost; start a new cluster",
                    joined.server
                ))
            }),
        };
        let shared = Arc::new(Shared {
            runtime: runtime.clone(),
            host,
            cluster: cluster.id,
            server: joined.server,
            incarnation: joined.incarnation,
            settings: cluster.settings,
            map,
            snapshot_budget_bytes: options.snapshot_budget_bytes.unwrap_or(map.data_bytes() / 4),
            state: Mutex::new(state),
            log_wanted: Default::default(),
            report_wanted: Default::default(),
            end_all_sessions: Default::default(),
        });
        shared.change_snapshots(&mut shared.state.lock(), |_| ());
        let regions = Arc::new(Regions::new(shared.clone(), coordinator));
        let sink = recovered.folder.map(|folder| DiskLog::new(shared.clone(), &options, folder));
        runtime.spawn(Log::new(shared.clone(), sink).run());
        runtime.spawn(regions.clone().keep_reporting());
        tracing::info!(address = options.advertise, "{} is ready", joined.server);
        Ok(Self { shared, regions })
    }

    /// Serves a connection until either end stops.
    pub fn accept(&self, channel: Channel) {
        self.shared.runtime.spawn(session::serve(self.shared.clone(), self.regions.clone(), channel));
    }

    /// Its figures. It is ready for writes unless their `trouble` is set.
    pub fn status(&self) -> Status {
        self.shared.status()
    }

    /// Ends every session, refuses new ones, and makes all that was written durable.
    pub async fn drain(&self) -> Result<()> {
        let shared = &self.shared;
        shared
            .stop_serving(ErrorKind::Unavailable.because(format_args!("{} is shutting down", shared.server)));
        // The wait has a limit, because a frozen client on `shm` cannot be fenced.
        let deadline = Deadline::new(shared.settings.lease);
        while shared.state.lock().rings.writers() > 0 && deadline.pause(&*shared.runtime).await {}
        shared.state.lock().is_shutting_down = true;
        shared.flush().await
    }
}

/// Calls the coordinator, and tries again for as long as it cannot be reached, since servers may start in any
/// order.
async fn call_patiently<C>(
    runtime: &dyn Runtime,
    coordinator: &CoordinatorClient,
    call: C,
) -> Result<C::Reply>
where
    C: Call<Service = Request> + Clone,
{
    let (backoff, mut has_logged) = (Deadline::new(Duration::MAX), false);
    loop {
        let error = match coordinator.call(call.clone(), Duration::from_secs(5)).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        if error.kind() == ErrorKind::Unavailable && !std::mem::replace(&mut has_logged, true) {
            tracing::info!(%error, "waiting for the coordinator");
        }
        backoff.back_off(runtime, error).await?;
    }
}

/// Checks that a used folder belongs to this cluster, or marks an unused one as its. `None` with durability
/// `none`.
async fn claim_folder(
    runtime: &Arc<dyn Runtime>,
    options: &Options,
    cluster: &Cluster,
    disk: Option<Arc<dyn Disk>>,
    journal: Option<Journal>,
) -> Result<Option<Journal>> {
    match (journal, disk) {
        (Some(journal), _) => journal.expect_cluster(cluster.id).map(|()| Some(journal)),
        (None, _) if cluster.settings.durability == Durability::None => Ok(None),
        (None, None) => Err(ErrorKind::InvalidInput.because("this cluster keeps its data on disk; give the memory server a --dir")),
        (None, Some(disk)) if cluster.members.iter().any(|member| member.address == options.advertise) => {
            Err(ErrorKind::DataLost.because(format_args!(
                "{} is missing, but the cluster has data on a server at {}; start it with its own --dir, or give a new server a new address",
                disk.path(MANIFEST),
                options.advertise
            )))
        }
        (None, Some(disk)) => {
            let identity = Identity { cluster: cluster.id, owner: runtime.random() };
            runtime.unblock(move || Journal::create(disk, Owner::Memserver, identity, &0u64)).await.map(Some)
        }
    }
}
