//! A client's background tasks: heartbeats, a watchdog for each link, reconnecting, and periodic housekeeping.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_common::protocol::memserver::{Heartbeat, SweepDone};
use farleaf_layout::ServerId;
use futures_util::future::join_all;
use tokio::sync::mpsc;

use super::ClientState;
use crate::btree::{OwnedTree, structure};
use crate::maintenance::{Sweeper, delete_expired_keys_forever};
use crate::objects::reconcile_forever;
use crate::remote::{Cluster, Session};

/// Runs until the client is closed. `new_sessions` yields each session as it is opened.
#[boxed]
pub async fn run(client: ClientState, mut new_sessions: mpsc::UnboundedReceiver<Arc<Session>>) {
    let cluster = &client.cluster;
    let supervise_sessions = async {
        while let Some(session) = new_sessions.recv().await {
            cluster.runtime.spawn(supervise(client.clone(), session));
        }
    };
    let mut closed = cluster.closed.subscribe();
    tokio::select! {
        biased;
        _ = closed.wait_for(|&closed| closed) => {}
        () = supervise_sessions => {}
        () = reconnect_forever(cluster) => {}
        () = do_housekeeping_forever(&client) => {}
        () = reconcile_forever(cluster, &client.objects) => {}
        () = delete_expired_keys_forever(client.background_tree()) => {}
    }
    new_sessions.close();
    client.all_sessions().for_each(|session| session.close());
}

/// New nodes are placed only on servers that have an open session, so sessions are opened before any call needs them.
async fn reconnect_forever(cluster: &Cluster) {
    let interval = cluster.settings.lease / 5;
    loop {
        cluster.runtime.sleep(interval).await;
        let _ = cluster.refresh_members(interval).await;
        let missing: Vec<ServerId> =
            cluster.servers().filter(|&server| cluster.session(server).is_none()).collect();
        join_all(missing.into_iter().map(|server| cluster.connect(server, cluster.settings.lease))).await;
    }
}

async fn do_housekeeping_forever(client: &ClientState) {
    let (cluster, directories) = (&client.cluster, &client.trees.cache.directories);
    loop {
        cluster.runtime.sleep(cluster.settings.heartbeat_interval()).await;
        directories.trim();
        if let Some(job) = directories.huge_page_job() {
            cluster.runtime.spawn_blocking(Box::new(job));
        }
        let owned = client.background_tree();
        client.status_pool.discard_stale(&owned.tree());
        cluster.tasks.take_over_stalled(&*cluster.runtime);
        if cluster.sessions().all(|session| session.usage.lock().newest_snapshot == 0) {
            structure::resume_postponed_merges(&owned.tree());
        }
    }
}

/// Keeps a session alive, and closes it as soon as either of its two connections fails.
async fn supervise(client: ClientState, session: Arc<Session>) {
    tokio::select! {
        biased;
        () = session.caller.closed() => {}
        () = watch_link(&client.cluster, &session) => {
            tracing::warn!("the link to {} has failed or stalled", session.server)
        }
        Err(error) = send_heartbeats(&client, &session) => tracing::warn!(%error, "a heartbeat failed"),
    }
    session.close();
}

/// Ends when the link has closed, or has made no progress for too long. A batch to a server that has died or has
/// fenced this client may never complete, not even with an error.
async fn watch_link(cluster: &Cluster, session: &Session) {
    let interval = cluster.settings.heartbeat_interval();
    let (mut awaited_batches, mut stalled_for) = (0, Duration::ZERO);
    while !session.is_closed() && stalled_for < cluster.settings.silence_max() {
        cluster.runtime.sleep(interval).await;
        let progress = session.link.progress();
        if progress.completed >= awaited_batches {
            (awaited_batches, stalled_for) = (progress.posted, Duration::ZERO);
        } else {
            // Counting ticks and not reading the clock leaves out any time in which this process was frozen.
            stalled_for += interval;
        }
    }
}

async fn send_heartbeats(client: &ClientState, session: &Arc<Session>) -> Result<()> {
    let (cluster, settings) = (&client.cluster, &client.cluster.settings);
    loop {
        cluster.runtime.sleep(settings.heartbeat_interval()).await;
        // If this heartbeat is lost, the session ends without a goodbye, which also makes the server ask for a sweep.
        let heartbeat = Heartbeat {
            can_sweep: cluster.options.sweeps,
            wants_sweep: cluster.wants_sweep.swap(false, Relaxed),
        };
        if session.heartbeat(heartbeat, settings.silence_max()).await?.sweep {
            cluster.runtime.spawn(sweep_for_server(client.background_tree(), session.clone()));
        }
        let idle_leases = session.take_idle_leases();
        if !idle_leases.is_empty() {
            let (session, limit) = (session.clone(), settings.lease);
            cluster.runtime.spawn(async move { drop(session.return_leases(idle_leases, limit).await) });
        }
    }
}

/// Runs the sweep that the server of `session` has asked for, and tells it whether another is needed.
async fn sweep_for_server(any_tree: OwnedTree, session: Arc<Session>) {
    let mut sweeper = Sweeper::new(any_tree.tree());
    let outcome = sweeper.run().await;
    tracing::debug!(?outcome, "swept for {}", session.server);
    let finished = match outcome {
        Ok(report) => report.is_complete || sweeper.delete_idle_statuses().await.is_ok(),
        Err(_) => false,
    };
    let _ = session.caller.call(SweepDone { finished }, any_tree.tree().request.settings().lease).await;
}
