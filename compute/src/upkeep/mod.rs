//! Work that no call asks for, or that spans whole trees: heartbeats, the sweep, expiry, dropping and checking.

mod check;
mod expiry;
mod keeper;
mod raze;
mod sweep;

use farleaf_common::Result;
use farleaf_common::protocol::coordinator::{Catalogue, ListBuckets, TreeRef};
use farleaf_common::protocol::memserver::ListAllocations;
use farleaf_layout::{Address, Allocation, TreeId};

pub use self::check::CheckReport;
pub use self::keeper::{close, keep};
pub use self::sweep::SweepReport;
use crate::op::Op;
use crate::session::Session;

impl Op<'_> {
    /// The durable allocations of some servers, of one tree or of all.
    async fn allocations(
        &self,
        sessions: &[std::sync::Arc<Session>],
        tree: Option<TreeId>,
    ) -> Result<Vec<(Address, Allocation)>> {
        let mut all = Vec::new();
        for session in sessions {
            let mut from = 0;
            loop {
                let page =
                    session.caller.call(ListAllocations { from, tree }, self.cluster.options.timeout).await?;
                let Some(last) = page.last() else { break };
                from = last.offset + 1;
                all.extend(
                    page.iter()
                        .map(|allocation| (Address::new(session.server, allocation.offset), *allocation)),
                );
            }
        }
        Ok(all)
    }

    /// Every tree that is in use, and those that were dropped.
    async fn trees(&self) -> Result<(Vec<TreeRef>, Vec<TreeRef>)> {
        let Catalogue { buckets, dropped } = self.cluster.coordinator.call(ListBuckets, self.limit()).await?;
        let built_in = TreeId::BUILT_IN.map(|id| self.cluster.built_in(id));
        Ok((built_in.into_iter().chain(buckets.into_iter().map(|(_, tree)| tree)).collect(), dropped))
    }
}
