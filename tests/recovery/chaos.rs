//! Short chaos runs. A run passes only if no acknowledged write is lost and no delete undone, every snapshot
//! has the accounts' total, the trees are sound, and a split crossed servers between any two faults.

use farleaf::{Durability, FabricKind};
use farleaf_chaos::{Length, Outcome, Plan, Report};

use crate::support::FARLEAF;

farleaf_testkit::on!([shm, tcp, verbs]: kills_lose_nothing_that_was_acknowledged);
farleaf_testkit::on!([shm, tcp]: kills_lose_nothing_that_was_flushed);

fn kills(fabric: FabricKind, count: usize) -> Plan {
    let worker_arguments = crate::child::ARGUMENTS.map(String::from).to_vec();
    Plan {
        worker_arguments,
        only_kills: true,
        workers: 3,
        ..Plan::new(FARLEAF, fabric, Length::Faults(count))
    }
}

fn run(plan: &Plan) -> Outcome<Report> {
    println!("{plan:?}");
    farleaf_chaos::run(plan, tempfile::tempdir().unwrap().path()).inspect(|report| println!("{report}"))
}

fn assert_passes(plan: &Plan) -> Report {
    let report = run(plan).unwrap_or_else(|error| panic!("{error}"));
    let Length::Faults(faults) = plan.length else { unreachable!() };
    assert_eq!(report.faults.values().sum::<u64>(), faults as u64);
    assert!(report.branches["cross_split"] >= faults as u64);
    for kind in ["put", "delete", "transfer", "total"] {
        assert!(report.operations.contains_key(kind), "there was no {kind}");
    }
    report
}

fn kills_lose_nothing_that_was_acknowledged(fabric: FabricKind) {
    assert_passes(&kills(fabric, if fabric == FabricKind::Verbs { 4 } else { 24 }));
}

fn kills_lose_nothing_that_was_flushed(fabric: FabricKind) {
    let report = assert_passes(&Plan { durability: Durability::Buffered, ..kills(fabric, 8) });
    assert!(report.operations["flush"] > 2, "only the audits flushed");
}

#[test]
fn freezes_and_partitions_lose_nothing() {
    let report = assert_passes(&Plan { only_kills: false, ..kills(FabricKind::Tcp, 16) });
    assert!(report.faults.contains_key("FreezeWorker"));
    assert!(report.faults.contains_key("Isolate") || report.no_partitions.is_some());
}

/// The old folders are all from one moment, so the trees are valid and the accounts' total is right. Only the
/// history of operations shows that writes were lost.
#[test]
fn servers_that_restart_from_old_folders_are_caught() {
    let error = run(&Plan { roll_back: true, ..kills(FabricKind::Shm, 1) }).unwrap_err().to_string();
    assert!(error.starts_with("no order explains these operations"), "{error}");
}
