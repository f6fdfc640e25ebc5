//! What must hold once the faults have stopped and the clients have left.

use std::rc::Rc;

use farleaf_common::{Durability, ErrorKind};
use farleaf_compute::CheckReport;
use farleaf_layout::NODE_BYTES;

use crate::ClientPlan;
use crate::cluster::live;
use crate::workload::{Actor, LASTING, Workload};
use crate::world::clock;
use crate::world::dice;
use crate::world::executor::{sleep, wait_for};
use crate::world::notes::{self, require, trace};
use crate::world::process::Process;

/// How long a sound cluster may take to recover, in leases.
pub const RECOVERY_LEASES: u64 = 12;

/// Tries a step until it succeeds. If that takes longer than any recovery, the run fails.
pub async fn insist<T>(workload: &Workload, what: &str, step: impl AsyncFn() -> Option<T>) -> T {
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

/// Runs `main` in a client of its own, which no fault strikes.
pub async fn as_operator(workload: &Rc<Workload>, main: impl AsyncFnOnce(&Actor) + 'static) {
    let (process, workload) = (Process::start("operator".to_owned()), workload.clone());
    live(process, async move {
        let cluster = &workload.cluster;
        let connect =
            async || cluster.connect(process, ClientPlan::plain(cluster.plan.settings.lease * 2)).await.ok();
        let (client, wall_clock) = insist(&workload, "connect", connect).await;
        let actor = Actor::new(&workload, process, client, wall_clock);
        main(&actor).await;
        let _ = actor.client.close().await;
    })
    .await;
}

pub async fn conclude(workload: &Rc<Workload>) {
    trace!(Process::WORLD, "the ending begins");
    let (cluster, shared) = (&workload.cluster, workload.clone());
    let has_disks = cluster.plan.settings.durability != Durability::None;
    if cluster.plan.ends_in_blackout && has_disks {
        if cluster.plan.settings.durability == Durability::Buffered {
            let shared = workload.clone();
            as_operator(workload, async move |actor| {
                insist(&shared, "flush", async || actor.flush().await).await
            })
            .await;
        }
        cluster.servers().into_iter().for_each(|server| server.kill(true));
        wait_for(|| cluster.is_up()).await;
    }
    as_operator(workload, async move |actor| inspect(&shared, actor).await).await;
    if cluster.plan.ends_in_blackout && !has_disks {
        lose_a_server(workload).await;
    }
}

async fn inspect(workload: &Workload, actor: &Actor) {
    for bucket in workload.live_buckets() {
        insist(workload, "scan", async || actor.scan(workload.keys.whole(bucket)).await).await;
    }
    // Opening a snapshot waits out every lock, so this also shows that none has outlived its holder.
    insist(workload, "read a snapshot", async || actor.snapshot().await).await;
    let objects = insist(workload, "retrieve the objects", async || actor.retrieve_all_objects().await).await;
    let report = tidy(workload, actor, objects).await;
    if workload.cluster.plan.ends_empty {
        insist(workload, "drop a bucket", async || actor.drop_deadline_bucket().await).await;
        insist(workload, "close the accounts", async || actor.close_accounts().await).await;
        let buckets = workload.live_buckets();
        for spot in buckets.into_iter().flat_map(|bucket| workload.keys.plain_spots(bucket)) {
            insist(workload, "delete", async || actor.delete(spot).await).await;
        }
        let names = insist(workload, "list buckets", async || actor.client.bucket_names().await.ok()).await;
        insist(workload, "delete the objects", async || actor.delete_all_objects().await).await;
        let emptied = tidy(workload, actor, 0).await;
        // Buckets whose drop failed may still have keys.
        let is_all = names.len() + 1 == workload.live_buckets().len();
        let is_bare =
            (emptied.keys, emptied.levels, nodes(&emptied)) == (0, 1, (names.len() + LASTING) as u64);
        require!(is_bare || !is_all, "{report:?} was emptied to {emptied:?}");
    }
}

fn nodes(report: &CheckReport) -> u64 {
    report.inner_nodes + report.leaves.iter().sum::<u64>()
}

/// Vacuums until nothing is left over, and the servers count just what can be reached.
async fn tidy(workload: &Workload, actor: &Actor, objects: u64) -> CheckReport {
    let tidy = async || {
        let swept = actor.vacuum().await?;
        let (report, status) = (actor.check().await?, actor.client.status().await.ok()?);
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
    insist(workload, "vacuum away all strays and unfinished work", tidy).await
}

/// Without disks a restart loses data, and the cluster must say so.
async fn lose_a_server(workload: &Rc<Workload>) {
    let (cluster, process) = (workload.cluster.clone(), Process::start("operator".to_owned()));
    dice::pick(&cluster.servers()[1..]).kill(true);
    wait_for(|| cluster.is_up()).await;
    live(process, async move {
        let uncached = ClientPlan { cache_bytes: 0, ..ClientPlan::plain(cluster.plan.settings.lease) };
        match cluster.connect(process, uncached).await.map(|(client, _)| client) {
            Err(error) if error.kind() == ErrorKind::DataLost => {}
            other => notes::fail(format!("a server has lost its data, and connecting gives {other:?}")),
        }
    })
    .await;
}
