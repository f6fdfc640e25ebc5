//! The results, as JSON through serde and as a table through `Display`.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use farleaf_text::{format_count, format_duration};
use serde::{Serialize, Serializer};

use crate::Operation;

/// The results of a benchmark. A phase that did not happen is `{}` in JSON.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// The run phase.
    #[serde(serialize_with = "phase_or_empty")]
    pub run: Option<PhaseReport>,
    /// The load phase.
    #[serde(serialize_with = "phase_or_empty")]
    pub load: Option<PhaseReport>,
}

/// The results of one phase.
#[derive(Clone, Debug, Serialize)]
pub struct PhaseReport {
    /// Successful operations per second.
    pub ops_per_sec: f64,
    /// Operations that failed or returned something wrong. They are in none of the other figures.
    pub errors: u64,
    /// Each kind of operation that succeeded at least once.
    pub operations: BTreeMap<Operation, OperationReport>,
    /// From the common start until the last thread finished.
    #[serde(skip)]
    pub elapsed: Duration,
    /// Messages for the first few errors.
    #[serde(skip)]
    pub first_errors: Vec<String>,
    /// Whether the phase was cut short because the store did nothing but fail.
    #[serde(skip)]
    pub gave_up: bool,
}

/// The figures for one kind of operation.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct OperationReport {
    /// How many succeeded.
    pub count: u64,
    /// Median latency.
    pub p50_us: f64,
    /// 99th percentile of latency.
    pub p99_us: f64,
    /// 99.9th percentile of latency.
    pub p999_us: f64,
    /// Mean round trips.
    pub round_trips: f64,
    /// Mean verbs.
    pub verbs: f64,
    /// Mean payload in both directions.
    pub bytes: f64,
}

impl Report {
    /// The errors of both phases.
    pub fn errors(&self) -> u64 {
        self.load.iter().chain(&self.run).map(|phase| phase.errors).sum()
    }
}

impl PhaseReport {
    /// How many operations succeeded.
    pub fn count(&self) -> u64 {
        self.operations.values().map(|operation| operation.count).sum()
    }
}

fn phase_or_empty<S: Serializer>(phase: &Option<PhaseReport>, serializer: S) -> Result<S::Ok, S::Error> {
    match phase {
        Some(phase) => phase.serialize(serializer),
        None => BTreeMap::<(), ()>::new().serialize(serializer),
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut gap = "";
        for (name, phase) in [("load", &self.load), ("run", &self.run)] {
            if let Some(phase) = phase {
                write!(out, "{gap}{name}: {phase}")?;
                gap = "\n";
            }
        }
        Ok(())
    }
}

impl fmt::Display for PhaseReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [count, rate, errors] =
            [self.count(), self.ops_per_sec.round() as u64, self.errors].map(format_count);
        writeln!(
            out,
            "{count} operations in {}, {rate} per second, errors: {errors}",
            format_duration(self.elapsed)
        )?;
        write_row(out, ["operation", "count", "p50", "p99", "p99.9", "round trips", "verbs", "bytes"])?;
        for (operation, figures) in &self.operations {
            let [p50, p99, p999] = [figures.p50_us, figures.p99_us, figures.p999_us]
                .map(|micros| format_duration(Duration::from_nanos((micros * 1e3).round() as u64)));
            let [round_trips, verbs] = [figures.round_trips, figures.verbs].map(|mean| format!("{mean:.2}"));
            let [count, bytes] = [figures.count, figures.bytes.round() as u64].map(format_count);
            write_row(out, [operation.name(), &count, &p50, &p99, &p999, &round_trips, &verbs, &bytes])?;
        }
        self.first_errors.iter().try_for_each(|error| writeln!(out, "  error: {error}"))?;
        if self.gave_up { writeln!(out, "  stopped early, because the store kept failing") } else { Ok(()) }
    }
}

fn write_row(out: &mut fmt::Formatter<'_>, cells: [&str; 8]) -> fmt::Result {
    let [name, count, p50, p99, p999, round_trips, verbs, bytes] = cells;
    writeln!(
        out,
        "  {name:<17} {count:>11} {p50:>9} {p99:>9} {p999:>9} {round_trips:>12} {verbs:>7} {bytes:>8}"
    )
}
