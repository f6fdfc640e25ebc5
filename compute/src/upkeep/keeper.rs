//! The background of a client: heartbeats, the watchdog of each link, reconnecting, and closing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::memserver::{Goodbye, Heartbeat, SweepDone};
use farleaf_common::{Durability, Result};
use farleaf_layout::ServerId;
use futures_util::future::join_all;
use tokio::sync::mpsc;

use super::expiry::keep_expiring;
use crate::cluster::Cluster;
use crate::objects::keep_settled;
use crate::op::Call;
use crate::session::Session;

/// Runs until the client is closed.
#[boxed]
pub async fn keep(cluster: Arc<Cluster>, mut opened: mpsc::UnboundedReceiver<Arc<Session>>) {
    let adopt_sessions = async {
        while let Some(session) = opened.recv().await {
            cluster.runtime.spawn(keep_session(cluster.clone(), session));
        }
    };
    let mut closed = cluster.closed.subscribe();
    tokio::select! {
        biased;
        _ = closed.wait_for(|&closed| closed) => {}
        () = adopt_sessions => {}
        () = keep_connected(&cluster) => {}
        () = keep_tidy(&cluster) => {}
        () = keep_settled(&cluster) => {}
        () = keep_expiring(&cluster) => {}
    }
    opened.close();
    cluster.every_session().for_each(|session| session.close());
}

/// New nodes go only to servers that have a session, so sessions are opened before any call needs them.
async fn keep_connected(cluster: &Cluster) {
    let interval = cluster.settings.lease / 5;
    loop {
        cluster.runtime.sleep(interval).await;
        let _ = cluster.refresh_members(interval).await;
        let missing: Vec<ServerId> =
            cluster.servers().filter(|&server| cluster.session(server).is_none()).collect();
        join_all(missing.into_iter().map(|server| cluster.connect(server, cluster.settings.lease))).await;
    }
}

async fn keep_tidy(cluster: &Arc<Cluster>) {
    loop {
        cluster.runtime.sleep(cluster.settings.heartbeat_interval()).await;
        cluster.cache.directories.trim();
        if let Some(job) = cluster.cache.directories.tidying() {
            cluster.runtime.spawn_blocking(Box::new(job));
        }
        let call = Call::background(cluster);
        call.op().discard_spares(false);
        cluster.finisher.rescue_stalled(&*cluster.runtime);
        if cluster.sessions().any(|session| session.usage.lock().newest_snapshot != 0) {
            continue;
        }
        let postponed = cluster.postponed_merges.take();
        if !postponed.is_empty() {
            Call::background(cluster).op().spawn(async move {
                for (tree, key) in postponed {
                    call.op().deadline.renew();
                    let _ = call.op().on(tree).shrink(0, &key).await;
                }
            });
        }
    }
}

async fn keep_session(cluster: Arc<Cluster>, session: Arc<Session>) {
    tokio::select! {
        biased;
        () = session.caller.closed() => {}
        () = watch_link(&cluster, &session) => tracing::warn!("the link to {} has failed or stalled", session.server),
        Err(error) = send_heartbeats(&cluster, &session) => tracing::warn!(%error, "a heartbeat failed"),
    }
    session.close();
}

/// A batch to a fenced or dead peer may never complete, not even with an error.
async fn watch_link(cluster: &Cluster, session: &Session) {
    let (interval, mut awaited, mut waited) =
        (cluster.settings.heartbeat_interval(), 0, std::time::Duration::ZERO);
    while !session.is_closed() && waited < cluster.settings.silence_max() {
        cluster.runtime.sleep(interval).await;
        let progress = session.link.progress();
        // Counting ticks, and not the clock, forgives the time in which this process was frozen.
        (awaited, waited) = if progress.completed >= awaited {
            (progress.posted, Default::default())
        } else {
            (awaited, waited + interval)
        };
    }
}

async fn send_heartbeats(cluster: &Arc<Cluster>, session: &Arc<Session>) -> Result<()> {
    let settings = &cluster.settings;
    loop {
        cluster.runtime.sleep(settings.heartbeat_interval()).await;
        // If this heartbeat is lost the session ends without a goodbye, which asks for a sweep too.
        let heartbeat = Heartbeat {
            can_sweep: cluster.options.sweeps,
            wants_sweep: cluster.wants_sweep.swap(false, Relaxed),
        };
        if session.heartbeat(heartbeat, settings.silence_max()).await?.sweep {
            cluster.runtime.spawn(sweep_for(Call::background(cluster), session.clone()));
        }
        if let unused @ [_, ..] = &session.take_unused(false)[..] {
            let (session, unused, limit) = (session.clone(), unused.to_vec(), settings.lease);
            cluster.runtime.spawn(async move { drop(session.give_back(unused, limit).await) });
        }
    }
}

async fn sweep_for(call: Call, session: Arc<Session>) {
    let outcome = call.op().sweep().await;
    tracing::debug!(?outcome, "swept for {}", session.server);
    let finished = match outcome {
        Ok(report) => report.is_complete || call.op().outwait_pending_statuses().await.is_ok(),
        Err(_) => false,
    };
    let _ = session.caller.call(SweepDone { finished }, call.op().cluster.settings.lease).await;
}

/// Lets background work end, flushes, and takes leave of every server.
#[boxed]
pub async fn close(cluster: Arc<Cluster>) -> Result<()> {
    if *cluster.closed.borrow() {
        return Ok(());
    }
    let call = Call::background(&cluster);
    call.op().discard_spares(true);
    let is_idle = cluster.runtime.within(cluster.options.timeout, cluster.finisher.idle()).await.is_some();
    let flushed = if cluster.settings.durability == Durability::Buffered {
        call.op().flush_writes(false).await
    } else {
        Ok(())
    };
    let sessions: Vec<_> =
        cluster.every_session().filter(|_| is_idle && !cluster.wants_sweep.load(Relaxed)).collect();
    join_all(
        sessions.iter().map(|session| session.caller.call(Goodbye, cluster.settings.heartbeat_interval())),
    )
    .await;
    cluster.closed.send_replace(true);
    cluster.every_session().for_each(|session| session.close());
    flushed
}
