//! Crashes a server at every step of its disk, and a second time at every step of the recovery from each crash.

use farleaf_common::Durability;
use farleaf_layout::{Geometry, REGION_BYTES};
use farleaf_sim::{CallKind, ClientPlan, CrashKind, DiskCrashes, Fault, FaultRates, Plan, Report, run};

use crate::expect_success;

/// A short run in which the log is rotated, checkpointed and recycled more than once.
pub fn scenario(durability: Durability, of_coordinator: bool, steps: &[(u64, CrashKind)]) -> Plan {
    let mut plan = Plan::of(1);
    (plan.settings.founders, plan.settings.durability, plan.settings.geometry) =
        (1, durability, Geometry::TINY);
    let server = &mut plan.memservers[0];
    (server.memory_bytes, server.ring_bytes) = (4 * REGION_BYTES, 8 << 10);
    (server.wal_budget_bytes, server.snapshot_budget_bytes) = (3 << 10, None);
    let client = ClientPlan::plain(plan.settings.lease);
    Plan {
        fault_rates: FaultRates::NONE,
        skew: 0,
        coordinator_checkpoint_bytes: 128,
        clients: vec![client],
        operations: if of_coordinator { 14 } else { 10 },
        mix: vec![
            (CallKind::Put, 5),
            (CallKind::Flush, 3),
            (CallKind::Object, if of_coordinator { 8 } else { 0 }),
        ],
        cancel_probability: 0.0,
        large_values: 0.3,
        keys: 16,
        faults: Vec::new(),
        disk_crashes: Some(DiskCrashes { of_coordinator, steps: steps.to_vec() }),
        ends_in_power_loss: true,
        ends_empty: false,
        ..plan
    }
}

/// Injects the crash `first` at each disk step in turn. For each, it also cuts the power at each step of the
/// recovery. Returns how many disk calls failed in all those runs.
pub fn crash_everywhere(durability: Durability, of_coordinator: bool, first: CrashKind) -> u64 {
    let mut disk_errors = 0;
    let mut attempt = |steps: &[(u64, CrashKind)]| -> Report {
        let mut report = run(&scenario(durability, of_coordinator, steps));
        report.failure = report.failure.map(|failure| format!("with crashes at {steps:?}, {failure}"));
        expect_success(&report);
        disk_errors += report.disk_errors;
        report
    };
    let (mut step, mut pairs) = (0, 0);
    while !attempt(&[(step, first)]).disk_crashes.is_empty() {
        let is_in_recovery = |&again: &u64| {
            attempt(&[(step, first), (again, CrashKind::PowerLoss)]).disk_crashes[1..] == [false]
        };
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
    crash_everywhere(Durability::Sync, false, CrashKind::PowerLoss);
}

#[test]
fn a_memory_server_loses_power_anywhere_in_buffered_mode() {
    crash_everywhere(Durability::Buffered, false, CrashKind::PowerLoss);
}

#[test]
fn the_coordinator_loses_power_anywhere_in_sync_mode() {
    crash_everywhere(Durability::Sync, true, CrashKind::PowerLoss);
}

#[test]
fn the_coordinator_loses_power_anywhere_in_buffered_mode() {
    crash_everywhere(Durability::Buffered, true, CrashKind::PowerLoss);
}

#[test]
fn a_memory_server_is_killed_anywhere_and_then_loses_power() {
    crash_everywhere(Durability::Sync, false, CrashKind::Kill);
}

/// The final checks need every server to take writes again, and no server is restarted for a full disk.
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
