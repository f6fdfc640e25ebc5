//! Which part of the state machine answers which request.

use farleaf_common::Settings;
use farleaf_common::protocol::coordinator::*;
use farleaf_common::protocol::objects::*;
use farleaf_common::rpc::{Prepared, Responder};

use crate::state::State;

pub fn answer(state: &mut State, settings: Settings, request: Request, to: Responder) -> Prepared {
    match request {
        Request::Greet(_) => to.prepare::<Greet>(Ok(state.charter.id)),
        Request::Describe(_) => {
            to.prepare::<Describe>(Ok(Cluster { id: state.charter.id, settings, members: state.members() }))
        }
        Request::Join(join) => to.prepare::<Join>(state.join(join)),
        Request::Report(report) => to.prepare::<Report>(state.report(report)),
        Request::NextEpoch(_) => to.prepare::<NextEpoch>(Ok(state.next_epoch())),
        Request::BeginTree(_) => to.prepare::<BeginTree>(Ok(state.begin_tree())),
        Request::CreateBucket(create) => to.prepare::<CreateBucket>(state.create_bucket(create)),
        Request::OpenBucket(OpenBucket(name)) => to.prepare::<OpenBucket>(Ok(state.open_bucket(&name))),
        Request::ListBuckets(_) => to.prepare::<ListBuckets>(Ok(state.catalogue())),
        Request::DropBucket(drop) => to.prepare::<DropBucket>(state.drop_bucket(drop)),
        Request::DiscardTreeIfUnnamed(DiscardTreeIfUnnamed(tree)) => {
            to.prepare::<DiscardTreeIfUnnamed>(Ok(state.condemn_tree(tree)))
        }
        Request::ForgetTree(ForgetTree(tree)) => {
            state.forget_tree(tree);
            to.prepare::<ForgetTree>(Ok(()))
        }
        Request::GetStatistics(_) => to.prepare::<GetStatistics>(Ok(state.statistics())),
        Request::ListRegions(ListRegions(server)) => to.prepare::<ListRegions>(state.list_regions(server)),
        Request::Reserve(reserve) => to.prepare::<Reserve>(state.reserve(reserve)),
        Request::Register(register) => to.prepare::<Register>(state.register(register)),
        Request::Lookup(lookup) => to.prepare::<Lookup>(Ok(state.lookup(lookup))),
        Request::Exists(Exists(keys)) => to.prepare::<Exists>(Ok(state.exists(&keys))),
        Request::Delete(Delete(keys)) => to.prepare::<Delete>(Ok(state.delete(keys))),
        Request::Unpin(unpin) => to.prepare::<Unpin>(Ok(state.unpin(unpin))),
        Request::Reconcile(settle) => {
            state.settle(settle);
            to.prepare::<Reconcile>(Ok(()))
        }
    }
}
