//! The seeds that `scripts/simulate` runs by default.

use std::ops::Range;
use std::time::Duration;

use farleaf_common::{Durability, Mark};
use farleaf_layout::{Geometry, REGION_BYTES};
use farleaf_sim::{CallKind, ClientPlan, Fault, FaultRates, Plan, run};

use crate::{expect_success, run_all};

const SEEDS: Range<u64> = 0..1000;

#[test]
fn every_seed_holds_and_every_rare_branch_is_reached() {
    assert!(SEEDS.map(Plan::of).all(|plan| plan.clients.len() >= 3));
    let tally = run_all(SEEDS, Plan::of);
    let [operations, errors, faults] =
        [&tally.operations, &tally.errors, &tally.faults].map(|counts| counts.values().sum::<u64>());
    assert!(operations - errors >= 500 * SEEDS.end && faults >= 3 * SEEDS.end, "{tally:#?}");
    let marks = Mark::ALL.iter().map(|mark| mark.name()).filter(|name| !tally.marks.contains_key(name));
    let faults =
        Fault::WEIGHTS.iter().map(|(fault, _)| fault.name()).filter(|name| !tally.faults.contains_key(name));
    assert_eq!(marks.chain(faults).collect::<Vec<_>>(), [""; 0], "these never happened");
}

/// Whether a plan has what `bug` needs in order to do harm. Skipping the other seeds only saves time.
#[cfg(debug_assertions)]
fn can_expose(plan: &Plan, bug: farleaf_common::Bug) -> bool {
    use farleaf_common::Bug::*;
    use farleaf_sim::FabricModel;

    let has_crashes =
        plan.faults.iter().any(|fault| matches!(fault, Fault::CrashMemserver | Fault::CrashAll));
    let has_late_writes = plan.fabric_model == FabricModel::Verbs && plan.fault_rates.late_write > 0.0;
    match bug {
        AckBeforeSync => has_crashes && plan.settings.durability == Durability::Sync,
        PointerBeforeTarget | SiblingBeforeSplit | FreeBeforeUnlink => {
            has_crashes && plan.settings.founders > 1
        }
        NoReadValidation => {
            [CallKind::Transaction, CallKind::Audit].iter().any(|&kind| plan.has_calls_of(kind))
        }
        TrustWriteCompletion | TrustFlushReply => has_late_writes,
        ExtendExpiredKey | ExpireBesideWriter | CommitPastDeadline => plan.has_calls_of(CallKind::Deadline),
        _ => true,
    }
}

#[test]
#[cfg(debug_assertions)]
fn every_deliberate_bug_is_caught() {
    for &bug in farleaf_common::Bug::ALL {
        let fails =
            |seed| run(&Plan { bug: Some(bug), ..Plan::of(seed) }).failure.map(|failure| (seed, failure));
        let mut candidates = SEEDS.filter(|&seed| can_expose(&Plan::of(seed), bug));
        let (seed, failure) = candidates.find_map(fails).unwrap_or_else(|| panic!("{bug:?} was not caught"));
        assert!(
            !failure.contains("ran out of steps"),
            "{bug:?} only made the checker run out of steps, in seed {seed}"
        );
        println!("{bug:?} is caught by seed {seed}");
        expect_success(&run(&Plan::of(seed)));
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        let traced = Plan { is_traced: true, ..Plan::of(seed) };
        let first = run(&traced);
        let second = std::thread::scope(|scope| scope.spawn(|| run(&traced)).join().unwrap());
        let difference =
            first.trace.lines().zip(second.trace.lines()).find(|(first, second)| first != second);
        assert_eq!(difference, None, "seed {seed}");
        assert!(first == second && first.trace.lines().count() > 1000, "seed {seed}");
        let untraced = run(&Plan::of(seed));
        assert_eq!(
            (untraced.ended, untraced.tally),
            (first.ended, first.tally),
            "tracing changed seed {seed}"
        );
    }
}

#[test]
fn sixty_four_servers_serve_256_clients() {
    let mut plan = Plan::of(0);
    let lease = Duration::from_secs(2);
    (plan.settings.founders, plan.settings.durability) = (64, Durability::Sync);
    (plan.settings.lease, plan.settings.flush_interval) = (lease, lease / 20);
    plan.settings.geometry = Geometry::TINY;
    plan.fault_rates = FaultRates { tear: 0.1, pause: 0.2, overtake: 0.3, ..FaultRates::NONE };
    for server in &mut plan.memservers {
        (server.clients_max, server.memory_bytes) = (512, 2 * REGION_BYTES);
        (server.ring_bytes, server.wal_budget_bytes, server.checkpoint_age) = (16 << 10, 1 << 20, lease);
    }
    plan.clients = vec![ClientPlan::plain(lease); 256];
    plan.mix = vec![
        (CallKind::Get, 100),
        (CallKind::FillOrDrain, 200),
        (CallKind::Delete, 10),
        (CallKind::Scan, 10),
        (CallKind::Transfer, 2),
    ];
    plan.faults = vec![Fault::KillClient, Fault::KillClient, Fault::CrashMemserver, Fault::CrashCoordinator];
    (plan.operations, plan.keys, plan.large_values, plan.cancel_probability) = (3000, 1000, 0.05, 0.0);
    (plan.skew, plan.ends_in_power_loss, plan.ends_empty) = (0, false, false);
    let report = run(&plan);
    expect_success(&report);
    assert_eq!(report.tally.faults.values().sum::<u64>(), 4);
    assert!(report.tally.marks["cross_split"] >= 32, "{:#?}", report.tally);
}
