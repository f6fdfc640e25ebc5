//! Regression tests. Each has a plan that makes the race behind a past bug common, and fails if that race stops
//! happening. A single seed would not do, since any change to the code changes what a seed does.

use farleaf_common::Durability;
use farleaf_layout::{Geometry, REGION_BYTES};
use farleaf_sim::{Blow, Fault, Kind, Manner, Plan, Race, Weather};

use crate::disks::crash_everywhere;
use crate::run_all;

/// A seed's plan, with only these calls and faults.
fn focused(seed: u64, mix: &[(Kind, u32)], faults: &[Fault]) -> Plan {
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
        let mut plan = focused(seed, &[(Kind::Put, 1)], &[Fault::BreakLinks; 20]);
        for (server, regions) in plan.memservers.iter_mut().zip([1, 1, 2]) {
            server.memory_bytes = regions * REGION_BYTES;
        }
        Plan { large_values: 1.0, ..plan }
    });
}

#[test]
fn a_check_beside_writers_does_not_report_reused_memory_as_damage() {
    let mix = [(Kind::Put, 20), (Kind::Tide, 5), (Kind::Bucket, 1), (Kind::Check, 2)];
    holds_through(Race::CheckSawApparentDamage, |seed| Plan {
        large_values: 0.8,
        keys: 20,
        ..focused(seed, &mix, &[])
    });
}

#[test]
fn a_log_frame_whose_sync_failed_is_not_taken_as_durable_after_a_restart() {
    let failed_syncs = crash_everywhere(Durability::Sync, false, Blow::FailedSync);
    assert!(failed_syncs >= 20, "only {failed_syncs} syncs failed");
}

#[test]
fn a_write_from_before_a_snapshot_does_not_land_after_writes_from_after_it() {
    let mix = [(Kind::Put, 10), (Kind::Get, 10), (Kind::Snapshot, 2)];
    holds_through(Race::SnapshotBesideWrite, |seed| {
        let plan = focused(seed, &mix, &[]);
        let weather = Weather { stall: 0.03, stall_max: 1_000_000, disk: 10_000, ..plan.weather };
        Plan { weather, only_linked_keys: true, large_values: 0.0, ..plan }
    });
}

#[test]
fn a_server_that_joins_as_a_snapshot_opens_does_not_change_it() {
    let mix = [(Kind::Tide, 10), (Kind::Put, 10), (Kind::Snapshot, 3)];
    holds_through(Race::JoinDuringSnapshot, |seed| {
        let plan = focused(seed, &mix, &[Fault::Join; 6]);
        Plan { weather: Weather { stall: 0.05, stall_max: 2_000_000, ..plan.weather }, keys: 120, ..plan }
    });
}

#[test]
fn no_snapshot_falls_between_a_validation_and_its_decision() {
    let mix = [(Kind::Transaction, 10), (Kind::Put, 8), (Kind::Snapshot, 4)];
    holds_through(Race::SnapshotBeforeDecision, |seed| Plan {
        only_linked_keys: true,
        ..focused(seed, &mix, &[])
    });
}

#[test]
fn a_check_does_not_report_a_stalled_write_as_damage() {
    holds_through(Race::CheckBesideFrozenWriter, |seed| {
        let plan = focused(seed, &[(Kind::Put, 10), (Kind::Check, 1)], &[Fault::FreezeClient; 10]);
        Plan { manner: Manner::Shm, large_values: 0.8, keys: 20, operations: 150, ..plan }
    });
}

/// Only the server's CPU misses a late WRITE here, so no read is stale and only durability is at stake.
#[test]
#[cfg(debug_assertions)]
fn the_frontier_alone_keeps_a_late_write_from_being_acknowledged_as_durable() {
    use farleaf_common::Bug;
    use farleaf_sim::{ClientPlan, run};

    let mixes = [
        (Durability::Sync, [(Kind::Put, 5), (Kind::Get, 1)]),
        (Durability::Buffered, [(Kind::Put, 1), (Kind::Flush, 1)]),
        (Durability::Sync, [(Kind::Object, 1), (Kind::Get, 0)]),
    ];
    for (durability, mix) in mixes {
        let plan = |seed, bug| {
            let mut plan = focused(seed, &mix, &[Fault::CrashAll; 6]);
            (plan.settings.founders, plan.settings.durability) = (1, durability);
            plan.memservers[0].memory_bytes = 4 * REGION_BYTES;
            let weather = Weather { late_write: 1.0, links_share_write_order: true, ..Weather::FAIR };
            let clients = vec![ClientPlan::plain(plan.settings.lease)];
            Plan { bug: Some(bug), manner: Manner::Verbs, weather, clients, operations: 60, ..plan }
        };
        let loses_a_write = |seed| run(&plan(seed, Bug::TrustFlushReply)).failure.is_some();
        assert!((0..20).any(loses_a_write), "trusting the reply loses nothing with {mix:?}");
        run_all(0..20, |seed| plan(seed, Bug::TrustWriteCompletion));
    }
}
