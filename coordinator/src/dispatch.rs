//! Which method of the proposer decides which request.

use farleaf_common::Settings;
use farleaf_common::protocol::coordinator::*;
use farleaf_common::protocol::objects::*;
use farleaf_common::rpc::{Prepared, Responder};

use crate::proposer::Proposer;

/// Decides a request. The reply must not be sent until the changes proposed so far are in the log.
pub fn decide(proposer: &mut Proposer, settings: Settings, request: Request, to: Responder) -> Prepared {
    match request {
        Request::Greet(_) => to.prepare::<Greet>(Ok(proposer.fixed().id)),
        Request::Describe(_) => to.prepare::<Describe>(Ok(Cluster {
            id: proposer.fixed().id,
            settings,
            members: proposer.members(),
        })),
        Request::Join(join) => to.prepare::<Join>(proposer.join(join)),
        Request::Report(report) => to.prepare::<Report>(proposer.report(report)),
        Request::NextEpoch(_) => to.prepare::<NextEpoch>(Ok(proposer.next_epoch())),
        Request::BeginTree(_) => to.prepare::<BeginTree>(Ok(proposer.begin_tree())),
        Request::CreateBucket(create) => to.prepare::<CreateBucket>(proposer.create_bucket(create)),
        Request::OpenBucket(OpenBucket(name)) => to.prepare::<OpenBucket>(Ok(proposer.open_bucket(&name))),
        Request::ListBuckets(_) => to.prepare::<ListBuckets>(Ok(proposer.catalogue())),
        Request::DropBucket(drop) => to.prepare::<DropBucket>(proposer.drop_bucket(drop)),
        Request::DiscardTreeIfUnnamed(DiscardTreeIfUnnamed(tree)) => {
            to.prepare::<DiscardTreeIfUnnamed>(Ok(proposer.discard_tree_if_unnamed(tree)))
        }
        Request::ForgetTree(ForgetTree(tree)) => {
            proposer.forget_tree(tree);
            to.prepare::<ForgetTree>(Ok(()))
        }
        Request::GetStatistics(_) => to.prepare::<GetStatistics>(Ok(proposer.statistics())),
        Request::ListRegions(ListRegions(server)) => to.prepare::<ListRegions>(proposer.list_regions(server)),
        Request::Reserve(reserve) => to.prepare::<Reserve>(proposer.reserve(reserve)),
        Request::Register(register) => to.prepare::<Register>(proposer.register(register)),
        Request::Lookup(lookup) => to.prepare::<Lookup>(Ok(proposer.lookup(lookup))),
        Request::Exists(Exists(keys)) => to.prepare::<Exists>(Ok(proposer.exists(&keys))),
        Request::Delete(Delete(keys)) => to.prepare::<Delete>(Ok(proposer.delete(keys))),
        Request::Unpin(unpin) => to.prepare::<Unpin>(Ok(proposer.unpin(unpin))),
        Request::Reconcile(reconcile) => {
            proposer.reconcile(reconcile);
            to.prepare::<Reconcile>(Ok(()))
        }
    }
}
