//! The checks that run once the faults have stopped and the clients have closed: every key can be read, no lock is
//! left behind, and a vacuum frees everything that nothing points to.

use std::rc::Rc;

use farleaf_common::{Durability, ErrorKind};
use farleaf_compute::CheckReport;
use farleaf_layout::NODE_BYTES;

use crate::ClientPlan;
use crate::cluster::run_process;
use crate::workload::{ClientDriver, PERMANENT_BUCKETS, Workload};
use crate::world::clock;
use crate::world::executor::{sleep, wait_for};
use crate::world::process::Process;
use crate::world::random;
use crate::world::recorder::{self, require, trace};

/// How long a correct cluster may take to recover from its faults, in leases.
pub const RECOVERY_LEASES: u64 = 12;

/// Retries `step` until it succeeds. The run fails if that takes longer than [`RECOVERY_LEASES`].
pub async fn retry_until_success<T>(workload: &Workload, what: &str, step: impl AsyncFn() -> Option<T>) -> T {
    let lease = workload.cluster.lease();
    let deadline = clock::now() + RECOVERY_LEASES * lease;
    loop {
        if let Some(done) = step().await {
            return done;
        }
        require!(clock::now() < deadline, "cannot {what}, though the faults have stopped");
        sleep(lease / 4).await;
    }
}

/// Runs `main` in a new client process, which gets no faults.
pub async fn as_operator(workload: &Rc<Workload>, main: impl AsyncFnOnce(&ClientDriver) + 'static) {
    let (process, workload) = (Process::start("operator".to_owned()), workload.clone());
    run_process(process, async move {
        let cluster = &workload.cluster;
        let connect =
            async || cluster.connect(process, ClientPlan::plain(cluster.plan.settings.lease * 2)).await.ok();
        let (client, wall_clock) = retry_until_success(&workload, "connect", connect).await;
        let driver = ClientDriver::new(&workload, process, client, wall_clock);
        main(&driver).await;
        let _ = driver.client.close().await;
    })
    .await;
}

/// Makes all the final checks, after a power loss on every server if the plan has one.
pub async fn run(workload: &Rc<Workload>) {
    trace!(Process::WORLD, "the final checks begin");
    let (cluster, shared) = (&workload.cluster, workload.clone());
    let has_disks = cluster.plan.settings.durability != Durability::None;
    if cluster.plan.ends_in_power_loss && has_disks {
        if cluster.plan.settings.durability == Durability::Buffered {
            let shared = workload.clone();
            as_operator(workload, async move |driver| {
                retry_until_success(&shared, "flush", async || driver.flush().await).await
            })
            .await;
        }
        cluster.servers().into_iter().for_each(|server| server.kill(true));
        wait_for(|| cluster.is_up()).await;
    }
    as_operator(workload, async move |driver| check_contents(&shared, driver).await).await;
    if cluster.plan.ends_in_power_loss && !has_disks {
        check_data_loss_is_reported(workload).await;
    }
}

/// Reads everything and vacuums. If the plan says so, it then deletes everything and expects only empty roots.
async fn check_contents(workload: &Workload, driver: &ClientDriver) {
    for bucket in workload.live_buckets() {
        retry_until_success(workload, "scan", async || driver.scan(workload.keys.whole(bucket)).await).await;
    }
    // Opening a snapshot waits out every lock, so this also shows that none has outlived its holder.
    retry_until_success(workload, "read a snapshot", async || driver.snapshot().await).await;
    let objects =
        retry_until_success(workload, "retrieve the objects", async || driver.retrieve_all_objects().await)
            .await;
    let report = vacuum_until_clean(workload, driver, objects).await;
    if workload.cluster.plan.ends_empty {
        retry_until_success(workload, "drop a bucket", async || driver.drop_deadline_bucket().await).await;
        retry_until_success(workload, "close the accounts", async || driver.close_accounts().await).await;
        let buckets = workload.live_buckets();
        for key_id in buckets.into_iter().flat_map(|bucket| workload.keys.plain_keys(bucket)) {
            retry_until_success(workload, "delete", async || driver.delete(key_id).await).await;
        }
        let names =
            retry_until_success(workload, "list buckets", async || driver.client.bucket_names().await.ok())
                .await;
        retry_until_success(workload, "delete the objects", async || driver.delete_all_objects().await).await;
        let emptied = vacuum_until_clean(workload, driver, 0).await;
        // Buckets whose drop failed may still have keys.
        let has_only_known_buckets = names.len() + 1 == workload.live_buckets().len();
        let has_only_roots = (emptied.keys, emptied.levels, nodes(&emptied))
            == (0, 1, (names.len() + PERMANENT_BUCKETS) as u64);
        require!(has_only_roots || !has_only_known_buckets, "{report:?} was emptied to {emptied:?}");
    }
}

fn nodes(report: &CheckReport) -> u64 {
    report.inner_nodes + report.leaves.iter().sum::<u64>()
}

/// Vacuums until no garbage or unfinished work is left, and the memory that the servers count as used is exactly
/// what the trees and the `objects` live objects take.
async fn vacuum_until_clean(workload: &Workload, driver: &ClientDriver, objects: u64) -> CheckReport {
    let vacuum_until_clean = async || {
        let swept = driver.vacuum().await?;
        let (report, status) = (driver.check().await?, driver.client.status().await.ok()?);
        trace!(Process::WORLD, "{swept:?} leaves {report:?} and {status:?}");
        let (mut node_bytes, mut extent_bytes, mut held_for_objects) = (0, 0, 0);
        for server in status.memservers {
            let figures = server.figures.ok().filter(|figures| figures.trouble.is_none())?;
            let (memory, heap) = (figures.memory, figures.objects);
            node_bytes += figures.used_bytes() - memory.extent_bytes - memory.object_bytes;
            extent_bytes += memory.extent_bytes;
            held_for_objects += heap.reserved_bytes + heap.deleted_bytes + heap.pins;
            held_for_objects += u64::from(objects == 0) * (memory.object_bytes + u64::from(heap.regions));
        }
        let is_exact = node_bytes == nodes(&report) * NODE_BYTES as u64
            && (extent_bytes > 0) == (report.pieces > 0)
            && status.objects == objects;
        let leftovers = report.strays + report.unfinished + swept.merged_nodes + held_for_objects;
        (swept.is_complete && leftovers == 0 && is_exact).then_some(report)
    };
    retry_until_success(workload, "vacuum away all strays and unfinished work", vacuum_until_clean).await
}

/// With durability `none`, a restarted memory server has lost its data. Checks that connecting then fails with
/// `DataLost`.
async fn check_data_loss_is_reported(workload: &Rc<Workload>) {
    let (cluster, process) = (workload.cluster.clone(), Process::start("operator".to_owned()));
    random::pick(&cluster.servers()[1..]).kill(true);
    wait_for(|| cluster.is_up()).await;
    run_process(process, async move {
        let uncached = ClientPlan { cache_bytes: 0, ..ClientPlan::plain(cluster.plan.settings.lease) };
        match cluster.connect(process, uncached).await.map(|(client, _)| client) {
            Err(error) if error.kind() == ErrorKind::DataLost => {}
            other => recorder::fail(format!("a server has lost its data, and connecting gives {other:?}")),
        }
    })
    .await;
}
