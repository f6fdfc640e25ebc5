//! Choosing the server for a new node or extent.
//!
//! The best choice is the server of the node that will point to it, since the change is then one log record and waits
//! for no disk. So memory is taken there until that server has more than its share.

use std::sync::Arc;

use farleaf_common::protocol::memserver::Usage;
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{NODE_BYTES, Pool};

use super::{LeasedMemory, Request, Session};

/// How far over its share a server may go before others are preferred.
const OVER_SHARE: f64 = 1.04;

/// Leases `bytes` on the `preferred` server, or else on the emptiest that has them.
pub async fn allocate(
    request: &Request<'_>,
    preferred: &Arc<Session>,
    pool: Pool,
    bytes: u64,
) -> Result<LeasedMemory> {
    let mut failure = None;
    let sessions = by_preference(request, preferred, pool);
    let first_pass = sessions.iter().map(|session| (session, false));
    // As a last resort, a server gives up the old versions that it keeps for snapshots.
    let with_snapshots = sessions.iter().filter(|session| session.usage.lock().newest_snapshot != 0);
    for (session, is_last_resort) in first_pass.chain(with_snapshots.map(|session| (session, true))) {
        match session.allocate(pool, bytes, is_last_resort, request.wait_limit()).await {
            Ok(Some(memory)) => return Ok(memory),
            Ok(None) => {}
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    if let Some(error) = failure {
        return Err(error);
    }
    // The cluster is full only if every member was asked. One may have just joined, or be restarting.
    let was_asked = |session: &Arc<Session>| sessions.iter().any(|asked| Arc::ptr_eq(asked, session));
    let mut unasked = request.all_sessions().await?;
    unasked.retain(|session| !was_asked(session));
    if unasked.iter().any(|session| session.ensure_writable().is_ok()) {
        return Err(ErrorKind::Unavailable.because("a memory server has just joined"));
    }
    unasked.iter().try_for_each(|session| session.ensure_writable())?;
    Err(ErrorKind::Full.because(
        "the cluster is full; delete keys, add a memory server, or restart one with a larger --memory",
    ))
}

/// The open, writable sessions, best first.
fn by_preference(request: &Request<'_>, preferred: &Arc<Session>, pool: Pool) -> Vec<Arc<Session>> {
    let is_usable =
        |session: &Arc<Session>| session.server != preferred.server && session.ensure_writable().is_ok();
    let usable = request.cluster.sessions().filter(is_usable).chain([preferred.clone()]);
    let mut servers: Vec<_> = usable.map(|session| (*session.clone().usage.lock(), session)).collect();
    let preferred_usage = *preferred.usage.lock();
    let (used, capacity) = servers.iter().fold((0, 0), |(used, capacity), (usage, _)| {
        (used + used_bytes(usage, pool), capacity + usage.capacity_bytes)
    });
    let share = used as f64 / capacity as f64 * preferred_usage.capacity_bytes as f64;
    // Without a margin, a nearly empty cluster would send every other allocation to another server.
    let margin = if pool == Pool::Extents { 256 * request.geometry().node_bytes } else { 4 * NODE_BYTES };
    let is_within_share = used_bytes(&preferred_usage, pool) as f64 <= share * OVER_SHARE + margin as f64;
    servers.sort_by_key(|(usage, session)| {
        let is_preferred = session.server == preferred.server;
        // Waiting for the disk of a server that is behind with its log would hold up the writers of a healthy one.
        let is_behind = usage.is_held_back && !is_preferred;
        // A server that joined after a snapshot was opened would not keep old versions for it.
        let misses_snapshot = usage.newest_snapshot == 0 && preferred_usage.newest_snapshot != 0;
        let fullness = (u128::from(used_bytes(usage, pool)) << 32) / u128::from(usage.capacity_bytes);
        (!(is_preferred && is_within_share), is_behind, misses_snapshot, fullness)
    });
    servers.into_iter().map(|(_, session)| session).collect()
}

fn used_bytes(usage: &Usage, pool: Pool) -> u64 {
    if pool == Pool::Extents { usage.extent_bytes } else { usage.node_bytes }
}
