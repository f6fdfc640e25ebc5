//! Loads a cluster, runs YCSB A to F on it, and checks the tree. Each step is limited by time and not by a
//! count, so the demo takes about as long on any machine.

use std::cmp::Reverse;
use std::time::Duration;

use farleaf_compute::{Bucket, Client, Durability, FabricKind, block_on};
use farleaf_text::{format_count, format_duration};
use farleaf_ycsb::{Operation, Options, PhaseReport, Phases, Workload};

use crate::bench::{BucketStore, fail_on_errors};
use crate::client::describe_check;
use crate::exit::Outcome;
use crate::output::print;

const RECORDS_MIN: u64 = 500;
const RECORDS_MAX: u64 = 128_000;
const VALUE_BYTES: usize = 100;

const WORKLOADS: [(&str, &str); 6] = [
    ("A", "50% read, 50% update"),
    ("B", "95% read, 5% update"),
    ("C", "100% read"),
    ("D", "95% read latest, 5% insert"),
    ("E", "95% scan, 5% insert"),
    ("F", "50% read, 50% read-modify-write"),
];

pub fn run(client: &Client, seconds: u64) -> Outcome {
    // Several operations in flight help only if they wait for a network or a disk. Otherwise they just queue
    // behind one another.
    let waits = client.fabric() != FabricKind::Shm || client.settings().durability == Durability::Sync;
    let driver = Driver { store: BucketStore(Bucket::clone(client)), depth: if waits { 16 } else { 1 } };
    let mut records = driver.load(Duration::from_secs(seconds))?;
    print(format_args!("YCSB on one thread, {} in flight, {seconds} s each:\n", driver.depth))?;
    print_row(["workload", "ops/s", "errors", "operation", "p50", "p99", "round trips", "bytes"])?;
    for (name, mix) in WORKLOADS {
        let limits = [format!("maxexecutiontime={seconds}"), "operationcount=0".to_owned()];
        let phase = driver.perform(name, Phases::Run, records, &limits)?;
        print_phase(&format!("{name}  {mix}"), &phase)?;
        // Count the inserted records, so that the next workload inserts new keys and does not overwrite
        // these.
        records += phase.operations.get(&Operation::Insert).map_or(0, |inserts| inserts.count);
    }
    print("")?;
    describe_check(&block_on(client.check())?)
}

struct Driver {
    store: BucketStore,
    depth: usize,
}

impl Driver {
    /// Doubles the records until there are enough or the time is up, and returns how many there are.
    fn load(&self, time: Duration) -> Outcome<u64> {
        let (mut records, mut elapsed) = (0, Duration::ZERO);
        while records < RECORDS_MAX && elapsed < time {
            let start = [format!("insertstart={records}")];
            records = RECORDS_MIN.max(2 * records);
            elapsed += self.perform("A", Phases::Load, records, &start)?.elapsed;
        }
        let (count, elapsed) = (format_count(records), format_duration(elapsed));
        print(format_args!("loaded {count} records with values of {VALUE_BYTES} B in {elapsed}"))?;
        Ok(records)
    }

    fn perform(&self, name: &str, phases: Phases, records: u64, more: &[String]) -> Outcome<PhaseReport> {
        let shape = [
            format!("recordcount={records}"),
            "fieldcount=1".to_owned(),
            format!("fieldlength={VALUE_BYTES}"),
        ];
        let properties: Vec<_> = shape.iter().chain(more).map(String::as_str).collect();
        let options = Options { phases, depth: self.depth, ..Options::default() };
        let report = farleaf_ycsb::run(&self.store, &Workload::open(name, &properties)?, &options)?;
        fail_on_errors(&report)?;
        Ok(report.load.or(report.run).expect("one phase was asked for"))
    }
}

fn print_phase(workload: &str, phase: &PhaseReport) -> Outcome {
    let mut operations: Vec<_> = phase.operations.iter().collect();
    // The rare inserts go last.
    operations.sort_by_key(|(_, figures)| Reverse(figures.count > phase.count() / 4));
    let mut head = [workload.to_owned(), format_count(phase.ops_per_sec as u64), format_count(phase.errors)];
    for (operation, figures) in operations {
        let [workload, rate, errors] = std::mem::take(&mut head);
        let [p50, p99] = [figures.p50_us, figures.p99_us]
            .map(|micros| format_duration(Duration::from_secs_f64(micros / 1e6)));
        let (round_trips, bytes) =
            (format!("{:.2}", figures.round_trips), format_count(figures.bytes as u64));
        print_row([&workload, &rate, &errors, operation.name(), &p50, &p99, &round_trips, &bytes])?;
    }
    Ok(())
}

/// The widths are fixed, so that each row can be printed as soon as it is known.
fn print_row([workload, rate, errors, operation, p50, p99, round_trips, bytes]: [&str; 8]) -> Outcome {
    print(format_args!(
        "{workload:<34} {rate:>10} {errors:>6}  {operation:<17} {p50:>8} {p99:>8} {round_trips:>11} {bytes:>7}"
    ))
}
