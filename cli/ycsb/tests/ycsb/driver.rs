//! The driver, against stores that are correct, slow, failing, or that return wrong data.

use std::time::Duration;

use farleaf_ycsb::Operation::{Insert, Read, ReadModifyWrite, Scan, Update};
use farleaf_ycsb::{Options, PhaseReport, Phases, Report, Workload, run};
use serde_json::json;

use crate::support::{Defect, Map};

fn options(phases: Phases, threads: usize, depth: usize) -> Options {
    Options { phases, threads: Some(threads), depth, seed: Some(1), progress: false, ..Options::default() }
}

fn bench(store: &Map, name: &str, overrides: &[&str], options: Options) -> Report {
    run(store, &Workload::open(name, overrides).unwrap(), &options).unwrap()
}

fn loaded() -> Map {
    let store = Map::default();
    assert_eq!(bench(&store, "a", &[], options(Phases::Load, 1, 1)).errors(), 0);
    store
}

fn run_on(store: &Map, name: &str, overrides: &[&str], depth: usize) -> PhaseReport {
    bench(store, name, overrides, options(Phases::Run, 1, depth)).run.unwrap()
}

#[test]
fn workloads_a_to_f_run_their_mix_without_errors() {
    let mixes: [(_, &[_]); 6] = [
        ("a", &[(Read, 0.5), (Update, 0.5)]),
        ("b", &[(Read, 0.95), (Update, 0.05)]),
        ("c", &[(Read, 1.0)]),
        ("d", &[(Read, 0.95), (Insert, 0.05)]),
        ("e", &[(Insert, 0.05), (Scan, 0.95)]),
        ("f", &[(Read, 0.5), (ReadModifyWrite, 0.5)]),
    ];
    for (name, mix) in mixes {
        let store = Map::default();
        let overrides = ["operationcount=5000", "zeropadding=20", "fieldcount=1", "fieldlength=100"];
        let report = bench(&store, name, &overrides, options(Phases::Both, 3, 8));
        assert_eq!(report.errors(), 0, "{report}");
        let (load, run) = (report.load.unwrap(), report.run.unwrap());
        assert_eq!((load.count(), run.count(), run.operations.len()), (1000, 5000, mix.len()));
        for &(operation, share) in mix {
            let figures = run.operations[&operation];
            assert!((figures.count as f64 / 5000.0 - share).abs() < 0.04, "{name}: {run}");
            let round_trips = f64::from(operation as u8 + 1);
            assert_eq!(
                (figures.round_trips, figures.verbs, figures.bytes),
                (round_trips, 2.0 * round_trips, 24.0)
            );
        }
        let records = &store.state.lock().records;
        assert_eq!(
            records.len() as u64,
            1000 + run.operations.get(&Insert).map_or(0, |figures| figures.count)
        );
        assert!(records.iter().all(|(key, value)| (key.len(), value.len()) == (24, 100)));
    }
}

#[test]
fn depth_operations_are_in_flight() {
    let store = loaded();
    run_on(&store, "a", &[], 32);
    assert_eq!(store.state.lock().in_flight_max, 32);
}

#[test]
fn untimed_operations_are_still_counted_and_verified() {
    let sampled = Options { time_every: 5000, ..options(Phases::Run, 1, 1) };
    let run = bench(&loaded(), "b", &[], sampled.clone()).run.unwrap();
    assert_eq!((run.count(), run.operations[&Update].round_trips), (1000, 2.0));
    assert!(
        run.operations
            .values()
            .all(|one_sample| one_sample.p50_us > 0.0 && one_sample.p50_us == one_sample.p999_us)
    );
    assert_eq!(bench(&loaded().with(Defect::FlipsABit), "c", &[], sampled).errors(), 1000);
}

#[test]
fn only_acknowledged_records_are_read() {
    for distribution in ["requestdistribution=latest", "requestdistribution=zipfian"] {
        let overrides =
            ["recordcount=9", "insertstart=3", "insertcount=1", "insertproportion=1", distribution];
        let report = bench(&Map::default(), "d", &overrides, options(Phases::Both, 2, 16));
        assert_eq!((report.errors(), report.run.unwrap().count()), (0, 1000));
    }
    let run = run_on(&loaded().with(Defect::FailsInserts), "d", &[], 8);
    assert!(run.errors > 0 && run.first_errors.iter().all(|error| error.ends_with(": full")), "{run}");
}

#[test]
fn every_wrong_value_is_an_error() {
    let defects = [
        (Defect::LosesKeys, "not found"),
        (Defect::FlipsABit, "not one that was written"),
        (Defect::SwapsValues, "not one that was written"),
        (Defect::Truncates, "has 992 bytes, not 1000"),
    ];
    for (defect, message) in defects {
        for name in ["c", "e", "f"] {
            let run = run_on(&loaded().with(defect), name, &["insertproportion=0"], 4);
            assert_eq!(
                (run.errors, run.count(), run.first_errors.len()),
                (1000, 0, 5),
                "{defect:?} in {name}"
            );
            assert!(run.first_errors[0].contains(message), "{run}");
        }
    }
}

#[test]
fn wrong_scans_are_errors() {
    let defects = [
        (Defect::ScanStartsEarly, "out of order"),
        (Defect::ScanStartsLate, "not found"),
        (Defect::ScanRepeats, "out of order"),
        (Defect::ScanSkips, "left out"),
        (Defect::ScanStopsEarly, "left out"),
        (Defect::ScanOverruns, "more than the 3 records"),
    ];
    for (defect, message) in defects {
        let run = run_on(
            &loaded().with(defect),
            "e",
            &["insertproportion=0", "minscanlength=3", "maxscanlength=3"],
            1,
        );
        assert!(run.errors > 950 && run.first_errors[0].contains(message), "{defect:?}: {run}");
    }
}

#[test]
fn a_failing_store_ends_the_benchmark() {
    let gives_up_at_once = Options { failure_timeout: Duration::ZERO, ..options(Phases::Both, 1, 1) };
    let report = bench(&Map::default().with(Defect::FailsInserts), "a", &[], gives_up_at_once);
    assert_eq!((report.errors(), report.run.is_none()), (1, true));
    assert!(report.to_string().contains("stopped early"), "{report}");

    let workload = Workload::open("a", &[]).unwrap();
    let error =
        run(&Map::default().with(Defect::Unreachable), &workload, &options(Phases::Both, 4, 1)).unwrap_err();
    assert_eq!(
        (error.to_string().as_str(), error.is_usage()),
        ("cannot connect to the store: no route", false)
    );
}

#[test]
fn a_stall_is_charged_to_the_operations_that_it_delays() {
    for depth in [1, 4] {
        // All are due within 100 ms, and hardly any can finish before 300 ms.
        let store = loaded().with(Defect::Stalls(Duration::from_millis(300)));
        let run = run_on(&store, "c", &["target=10000"], depth);
        assert!(run.operations[&Read].p50_us >= 200_000.0, "{run}");
    }
}

#[test]
fn the_target_is_kept_while_an_operation_hangs() {
    // Only the timer can start the reads that release the first.
    let run = run_on(&loaded().with(Defect::Holds(10)), "c", &["target=200", "operationcount=21"], 4);
    assert!(run.count() == 21 && run.elapsed >= Duration::from_millis(100), "{run}");
}

#[test]
fn a_run_needs_an_end() {
    let run_phase = run_on(&loaded(), "c", &["operationcount=0", "maxexecutiontime=1", "target=50"], 2);
    assert!(
        (1..=50).contains(&run_phase.count()) && run_phase.elapsed >= Duration::from_millis(980),
        "{run_phase}"
    );

    let endless = Workload::open("c", &["operationcount=0"]).unwrap();
    let message = |options| run(&Map::default(), &endless, &options).unwrap_err().to_string();
    assert!(message(options(Phases::Both, 1, 1)).contains("would never end"));
    assert_eq!(message(options(Phases::Load, 1, 0)), "depth must be from 1 to 4096, not 0");
    assert_eq!(message(options(Phases::Load, 0, 1)), "threads must be from 1 to 1024, not 0");
}

#[test]
fn operations_do_not_allocate() {
    let store = loaded();
    let mix = [
        "operationcount=20000",
        "insertproportion=0.5",
        "scanproportion=0.5",
        "updateproportion=0.5",
        "maxscanlength=5",
    ];
    assert_eq!(run_on(&store, "f", &mix, 4).operations.len(), 5);
    let allocations = store.state.lock().allocations;
    assert!((1..50).contains(&allocations), "{allocations} allocations, where only buffers should grow");
}

#[test]
fn json_has_the_documented_shape() {
    let report = bench(&loaded(), "c", &[], options(Phases::Run, 1, 1));
    let (phase, json) = (report.run.as_ref().unwrap(), serde_json::to_value(&report).unwrap());
    let read = phase.operations[&Read];
    let figures = json!({"count": 1000, "p50_us": read.p50_us, "p99_us": read.p99_us, "p999_us": read.p999_us,
                         "round_trips": 1.0, "verbs": 2.0, "bytes": read.bytes});
    let run = json!({"ops_per_sec": phase.ops_per_sec, "errors": 0, "operations": {"read": figures}});
    assert_eq!(json, json!({"run": run, "load": {}}));
    assert_eq!(serde_json::to_value(ReadModifyWrite).unwrap(), "read_modify_write");
}
