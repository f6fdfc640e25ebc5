//! A crash at every step of a disk, and a second one at every step of the recovery from it.

use farleaf_common::Durability;
use farleaf_layout::{Geometry, REGION_BYTES};
use farleaf_sim::{Blow, ClientPlan, DiskCrashes, Fault, Kind, Plan, Report, Weather, run};

use crate::expect_success;

/// A short run in which the log is rotated, folded into files and recycled more than once.
pub fn scenario(durability: Durability, of_coordinator: bool, steps: &[(u64, Blow)]) -> Plan {
    let mut plan = Plan::of(1);
    (plan.settings.founders, plan.settings.durability, plan.settings.geometry) =
        (1, durability, Geometry::TINY);
    let server = &mut plan.memservers[0];
    (server.memory_bytes, server.ring_bytes) = (4 * REGION_BYTES, 8 << 10);
    (server.wal_budget_bytes, server.snapshot_budget_bytes) = (3 << 10, None);
    let client = ClientPlan::plain(plan.settings.lease);
    Plan {
        weather: Weather::FAIR,
        skew: 0,
        coordinator_checkpoint_bytes: 128,
        clients: vec![client],
        operations: if of_coordinator { 14 } else { 10 },
        mix: vec![(Kind::Put, 5), (Kind::Flush, 3), (Kind::Object, if of_coordinator { 8 } else { 0 })],
        impatience: 0.0,
        large_values: 0.3,
        keys: 16,
        faults: Vec::new(),
        disk_crashes: Some(DiskCrashes { of_coordinator, steps: steps.to_vec() }),
        ends_in_blackout: true,
        ends_empty: false,
        ..plan
    }
}

/// Strikes `first` at each step in turn, and then cuts the power at each step until the server is ready again.
pub fn crash_everywhere(durability: Durability, of_coordinator: bool, first: Blow) -> u64 {
    let mut disk_errors = 0;
    let mut attempt = |steps: &[(u64, Blow)]| -> Report {
        let mut report = run(&scenario(durability, of_coordinator, steps));
        report.failure = report.failure.map(|failure| format!("with crashes at {steps:?}, {failure}"));
        expect_success(&report);
        disk_errors += report.disk_errors;
        report
    };
    let (mut step, mut pairs) = (0, 0);
    while !attempt(&[(step, first)]).disk_crashes.is_empty() {
        let is_in_recovery =
            |&again: &u64| attempt(&[(step, first), (again, Blow::PowerLoss)]).disk_crashes[1..] == [false];
        pairs += (0..).take_while(is_in_recovery).count() as u64;
        step += 1;
    }
    println!("{step} steps, {pairs} pairs");
    assert!(step >= 50 && pairs >= 10 * step, "only {step} steps and {pairs} pairs");
    disk_errors
}

#[test]
fn the_scenario_recycles_its_logs() {
    for (of_coordinator, name) in [(false, "memserver0/"), (true, "coordinator/")] {
        for durability in [Durability::Sync, Durability::Buffered] {
            let report = run(&Plan { is_traced: true, ..scenario(durability, of_coordinator, &[]) });
            let recycles = |line: &str| line.contains(name) && line.ends_with("disk rename wal-spare");
            assert!(report.trace.lines().any(recycles), "{name} in {durability}");
        }
    }
}

#[test]
fn a_memory_server_loses_power_anywhere_in_sync_mode() {
    crash_everywhere(Durability::Sync, false, Blow::PowerLoss);
}

#[test]
fn a_memory_server_loses_power_anywhere_in_buffered_mode() {
    crash_everywhere(Durability::Buffered, false, Blow::PowerLoss);
}

#[test]
fn the_coordinator_loses_power_anywhere_in_sync_mode() {
    crash_everywhere(Durability::Sync, true, Blow::PowerLoss);
}

#[test]
fn the_coordinator_loses_power_anywhere_in_buffered_mode() {
    crash_everywhere(Durability::Buffered, true, Blow::PowerLoss);
}

#[test]
fn a_memory_server_is_killed_anywhere_and_then_loses_power() {
    crash_everywhere(Durability::Sync, false, Blow::Kill);
}

/// The ending of each run needs every server to take writes again, and nobody restarts one for a full disk.
#[test]
fn servers_free_their_logs_on_a_full_disk_and_resume_when_it_has_room() {
    let mut traces = String::new();
    for seed in 0..40 {
        let mut plan = scenario([Durability::Sync, Durability::Buffered][seed as usize % 2], true, &[]);
        plan.faults = [vec![Fault::FullDisk; 8], vec![Fault::CrashMemserver; seed as usize % 4]].concat();
        let report = run(&Plan { seed, is_traced: true, operations: 80, disk_crashes: None, ..plan });
        expect_success(&report);
        traces.extend(report.trace.lines().filter(|line| line.contains(" log ")));
    }
    for event in ["has used the reserve", "writes resume", "the coordinator resumes"] {
        assert!(traces.contains(event), "no server logged {event:?}");
    }
}
