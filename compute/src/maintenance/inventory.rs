//! What exists in a cluster: its trees, by the coordinator's account, and their memory, by the servers'.

use std::sync::Arc;

use farleaf_common::Result;
use farleaf_common::protocol::coordinator::{Catalogue, ListBuckets, TreeRef};
use farleaf_common::protocol::memserver::ListAllocations;
use farleaf_layout::{Address, Allocation, TreeId};

use crate::remote::{Request, Session};

pub struct Trees {
    /// The built-in trees, and those of all buckets.
    pub live: Vec<TreeRef>,
    /// Trees that have lost their names, and whose memory may not all be free yet.
    pub dropped: Vec<TreeRef>,
}

pub async fn list_trees(request: &Request<'_>) -> Result<Trees> {
    let cluster = request.cluster;
    let Catalogue { buckets, dropped } = cluster.coordinator.call(ListBuckets, request.wait_limit()).await?;
    let built_in = TreeId::BUILT_IN.map(|id| cluster.built_in_tree(id));
    Ok(Trees {
        live: built_in.into_iter().chain(buckets.into_iter().map(|(_, tree)| tree)).collect(),
        dropped,
    })
}

/// The durable allocations of these servers: those of one tree, or of all.
pub async fn list_allocations(
    request: &Request<'_>,
    sessions: &[Arc<Session>],
    tree: Option<TreeId>,
) -> Result<Vec<(Address, Allocation)>> {
    let (mut all, limit) = (Vec::new(), request.cluster.options.timeout);
    for session in sessions {
        let mut from = 0;
        loop {
            let page = session.caller.call(ListAllocations { from, tree }, limit).await?;
            let Some(last) = page.last() else { break };
            from = last.offset + 1;
            all.extend(page.iter().map(|found| (Address::new(session.server, found.offset), *found)));
        }
    }
    Ok(all)
}
