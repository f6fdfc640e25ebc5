//! One thread's measurements, merged with the others' at the end.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::{Cost, Operation, OperationReport, PhaseReport};

const ERRORS_KEPT_MAX: usize = 5;
const LATENCY_MAX: Duration = Duration::from_secs(24 * 3600);

pub struct Measurements {
    latencies_ns: [Histogram<u64>; 5],
    counts: [u64; 5],
    costs: [Cost; 5],
    errors: u64,
    first_errors: Vec<String>,
}

impl Measurements {
    pub fn new() -> Self {
        let histogram =
            |_| Histogram::new_with_max(LATENCY_MAX.as_nanos() as u64, 3).expect("the bounds are valid");
        let latencies_ns = Operation::ALL.map(histogram);
        Self { latencies_ns, counts: [0; 5], costs: Default::default(), errors: 0, first_errors: Vec::new() }
    }

    #[inline]
    pub fn succeeded(&mut self, operation: Operation, cost: Cost) {
        self.counts[operation as usize] += 1;
        self.costs[operation as usize] += cost;
    }

    #[inline]
    pub fn record_latency(&mut self, operation: Operation, latency: Duration) {
        self.latencies_ns[operation as usize].saturating_record(latency.as_nanos() as u64);
    }

    #[inline]
    pub fn has_latency(&self, operation: Operation) -> bool {
        !self.latencies_ns[operation as usize].is_empty()
    }

    pub fn failed(&mut self, message: impl FnOnce() -> String) {
        self.errors += 1;
        if self.first_errors.len() < ERRORS_KEPT_MAX {
            self.first_errors.push(message());
        }
    }

    pub fn merge(&mut self, other: Self) {
        for index in 0..Operation::ALL.len() {
            self.latencies_ns[index].add(&other.latencies_ns[index]).expect("the bounds are the same");
            self.counts[index] += other.counts[index];
            self.costs[index] += other.costs[index];
        }
        self.errors += other.errors;
        self.first_errors.extend(other.first_errors);
        self.first_errors.truncate(ERRORS_KEPT_MAX);
    }

    pub fn into_report(self, elapsed: Duration, gave_up: bool) -> PhaseReport {
        let count: u64 = self.counts.iter().sum();
        PhaseReport {
            ops_per_sec: if count == 0 { 0.0 } else { count as f64 / elapsed.as_secs_f64() },
            errors: self.errors,
            operations: Operation::ALL
                .into_iter()
                .filter_map(|kind| Some((kind, self.figures(kind)?)))
                .collect(),
            elapsed,
            first_errors: self.first_errors,
            gave_up,
        }
    }

    fn figures(&self, operation: Operation) -> Option<OperationReport> {
        let (latencies, cost) = (&self.latencies_ns[operation as usize], self.costs[operation as usize]);
        let count = self.counts[operation as usize];
        let micros = |quantile| latencies.value_at_quantile(quantile) as f64 / 1e3;
        let mean = |total| total as f64 / count as f64;
        (count > 0).then(|| OperationReport {
            count,
            p50_us: micros(0.5),
            p99_us: micros(0.99),
            p999_us: micros(0.999),
            round_trips: mean(cost.round_trips),
            verbs: mean(cost.verbs),
            bytes: mean(cost.bytes),
        })
    }
}
