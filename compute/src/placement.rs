//! Which server gets a new node or extent.
//!
//! Staying on the server of the node that will point to it makes the change one record, with no wait
//! for a disk. So memory is taken there until that server has more than its share.

use std::sync::Arc;

use farleaf_common::protocol::memserver::Usage;
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{NODE_BYTES, Pool};

use crate::op::Op;
use crate::session::{Leasehold, Session};

/// How far over its share a server goes before its neighbours are used.
const OVER_SHARE: f64 = 1.04;

fn taken_bytes(usage: &Usage, pool: Pool) -> u64 {
    if pool == Pool::Extents { usage.extent_bytes } else { usage.node_bytes }
}

impl Op<'_> {
    /// Sets `bytes` aside on `home`, or on the emptiest server that has them.
    pub async fn place(&self, home: &Arc<Session>, pool: Pool, bytes: u64) -> Result<Leasehold> {
        let mut failure = None;
        let sessions = self.by_preference(home, pool);
        let keeping_versions = sessions.iter().filter(|session| session.usage.lock().newest_snapshot != 0);
        for (session, is_last_resort) in sessions
            .iter()
            .map(|session| (session, false))
            .chain(keeping_versions.map(|session| (session, true)))
        {
            match session.allocate(pool, bytes, is_last_resort, self.limit()).await {
                Ok(Some(place)) => return Ok(place),
                Ok(None) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        if let Some(error) = failure {
            return Err(error);
        }
        // A server may have joined a moment ago, or be on its way back.
        let was_asked = |session: &Arc<Session>| sessions.iter().any(|asked| Arc::ptr_eq(asked, session));
        let members = self.all_sessions().await?;
        if members.iter().any(|session| !was_asked(session) && session.expect_writable().is_ok()) {
            return Err(ErrorKind::Unavailable.because("a memory server has just joined"));
        }
        members
            .iter()
            .filter(|session| !was_asked(session))
            .try_for_each(|session| session.expect_writable())?;
        Err(ErrorKind::Full.because(
            "the cluster is full; delete keys, add a memory server, or restart one with a larger --memory",
        ))
    }

    fn by_preference(&self, home: &Arc<Session>, pool: Pool) -> Vec<Arc<Session>> {
        let usable = self
            .cluster
            .sessions()
            .filter(|session| session.server != home.server && session.expect_writable().is_ok());
        let mut servers: Vec<_> =
            usable.chain([home.clone()]).map(|session| (*session.clone().usage.lock(), session)).collect();
        let at_home = *home.usage.lock();
        let (taken, capacity) = servers.iter().fold((0, 0), |(taken, capacity), (usage, _)| {
            (taken + taken_bytes(usage, pool), capacity + usage.capacity_bytes)
        });
        let share = taken as f64 / capacity as f64 * at_home.capacity_bytes as f64;
        let slack = if pool == Pool::Extents { 256 * self.geometry().node_bytes } else { 4 * NODE_BYTES };
        let stays = taken_bytes(&at_home, pool) as f64 <= share * OVER_SHARE + slack as f64;
        servers.sort_by_key(|(usage, session)| {
            let fullness = (u128::from(taken_bytes(usage, pool)) << 32) / u128::from(usage.capacity_bytes);
            // A server that joined after a snapshot was opened would not keep old versions for it.
            let forgets = usage.newest_snapshot == 0 && at_home.newest_snapshot != 0;
            // Waiting for the disk of a server that is behind would hold up writers of a healthy one.
            let is_home = session.server == home.server;
            (!(stays && is_home), usage.is_held_back && !is_home, forgets, fullness)
        });
        servers.into_iter().map(|(_, session)| session).collect()
    }
}
