//! Regression tests. Each has a plan that makes the race behind a past bug common, and fails if that race stops
//! happening. A single seed would not do, since any change to the code changes what a seed does.

use farleaf_common::Durability;
use farleaf_layout::{Geometry, REGION_BYTES};
use farleaf_sim::{CallKind, CrashKind, FabricModel, Fault, FaultRates, Plan, Race};

use crate::disks::crash_everywhere;
use crate::run_all;

/// A seed's plan, with only these calls and faults.
fn focused(seed: u64, mix: &[(CallKind, u32)], faults: &[Fault]) -> Plan {
    let mut plan = Plan::of(seed);
    (plan.settings.founders, plan.settings.geometry) = (3, Geometry::TINY);
    plan.settings.durability = Durability::Buffered;
    plan.memservers.iter_mut().for_each(|server| server.snapshot_budget_bytes = None);
    Plan { mix: mix.to_vec(), faults: faults.to_vec(), operations: 300, ends_empty: false, ..plan }
}

/// Runs the plans of 20 seeds. All must hold, and `race` must happen often enough that a bug in it would show.
#[track_caller]
fn holds_through(race: Race, plan: impl Fn(u64) -> Plan + Sync) {
    let tally = run_all(0..20, plan);
    let count = tally.races.get(race.name()).copied().unwrap_or(0);
    println!("{race:?} happened {count} times");
    assert!(count >= 5, "{race:?} happened only {count} times: {tally:#?}");
}

#[test]
fn a_server_that_is_being_reconnected_does_not_make_the_cluster_full() {
    holds_through(Race::PutWithoutLink, |seed| {
        let mut plan = focused(seed, &[(CallKind::Put, 1)], &[Fault::BreakLinks; 20]);
        for (server, regions) in plan.memservers.iter_mut().zip([1, 1, 2]) {
            server.memory_bytes = regions * REGION_BYTES;
        }
        Plan { large_values: 1.0, ..plan }
    });
}

#[test]
fn a_check_beside_writers_does_not_report_reused_memory_as_damage() {
    let mix = [(CallKind::Put, 20), (CallKind::FillOrDrain, 5), (CallKind::Bucket, 1), (CallKind::Check, 2)];
    holds_through(Race::CheckSawApparentDamage, |seed| Plan {
        large_values: 0.8,
        keys: 20,
        ..focused(seed, &mix, &[])
    });
}

#[test]
fn a_log_frame_whose_sync_failed_is_not_taken_as_durable_after_a_restart() {
    let failed_syncs = crash_everywhere(Durability::Sync, false, CrashKind::FailedSync);
    assert!(failed_syncs >= 20, "only {failed_syncs} syncs failed");
}

#[test]
fn a_write_from_before_a_snapshot_does_not_land_after_writes_from_after_it() {
    let mix = [(CallKind::Put, 10), (CallKind::Get, 10), (CallKind::Snapshot, 2)];
    holds_through(Race::SnapshotBesideWrite, |seed| {
        let plan = focused(seed, &mix, &[]);
        let fault_rates = FaultRates { stall: 0.03, stall_max: 1_000_000, disk: 10_000, ..plan.fault_rates };
        Plan { fault_rates, only_linked_keys: true, large_values: 0.0, ..plan }
    });
}

#[test]
fn a_server_that_joins_as_a_snapshot_opens_does_not_change_it() {
    let mix = [(CallKind::FillOrDrain, 10), (CallKind::Put, 10), (CallKind::Snapshot, 3)];
    holds_through(Race::JoinDuringSnapshot, |seed| {
        let plan = focused(seed, &mix, &[Fault::Join; 6]);
        Plan {
            fault_rates: FaultRates { stall: 0.05, stall_max: 2_000_000, ..plan.fault_rates },
            keys: 120,
            ..plan
        }
    });
}

#[test]
fn no_snapshot_falls_between_a_validation_and_its_decision() {
    let mix = [(CallKind::Transaction, 10), (CallKind::Put, 8), (CallKind::Snapshot, 4)];
    holds_through(Race::SnapshotBeforeDecision, |seed| Plan {
        only_linked_keys: true,
        ..focused(seed, &mix, &[])
    });
}

#[test]
fn a_check_does_not_report_a_stalled_write_as_damage() {
    holds_through(Race::CheckBesideFrozenWriter, |seed| {
        let plan = focused(seed, &[(CallKind::Put, 10), (CallKind::Check, 1)], &[Fault::FreezeClient; 10]);
        Plan { fabric_model: FabricModel::Shm, large_values: 0.8, keys: 20, operations: 150, ..plan }
    });
}

/// Only the server's CPU misses a late WRITE here, so no read is stale and only durability is at stake.
#[test]
#[cfg(debug_assertions)]
fn the_frontier_alone_keeps_a_late_write_from_being_acknowledged_as_durable() {
    use farleaf_common::Bug;
    use farleaf_sim::{ClientPlan, run};

    let mixes = [
        (Durability::Sync, [(CallKind::Put, 5), (CallKind::Get, 1)]),
        (Durability::Buffered, [(CallKind::Put, 1), (CallKind::Flush, 1)]),
        (Durability::Sync, [(CallKind::Object, 1), (CallKind::Get, 0)]),
    ];
    for (durability, mix) in mixes {
        let plan = |seed, bug| {
            let mut plan = focused(seed, &mix, &[Fault::CrashAll; 6]);
            (plan.settings.founders, plan.settings.durability) = (1, durability);
            plan.memservers[0].memory_bytes = 4 * REGION_BYTES;
            let fault_rates =
                FaultRates { late_write: 1.0, links_share_write_order: true, ..FaultRates::NONE };
            let clients = vec![ClientPlan::plain(plan.settings.lease)];
            Plan {
                bug: Some(bug),
                fabric_model: FabricModel::Verbs,
                fault_rates,
                clients,
                operations: 60,
                ..plan
            }
        };
        let loses_a_write = |seed| run(&plan(seed, Bug::TrustFlushReply)).failure.is_some();
        assert!((0..20).any(loses_a_write), "trusting the reply loses nothing with {mix:?}");
        run_all(0..20, |seed| plan(seed, Bug::TrustWriteCompletion));
    }
}
