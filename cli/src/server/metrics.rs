//! Writes metrics in Prometheus's text format. Nothing is stored here: each scrape reads the current values
//! from the server. Every label value is a `&'static str`, so the number of series cannot grow with the data.

use std::fmt;
use std::time::Duration;

use farleaf_compute::{Metrics, Operation};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

/// The response to one scrape. Names get the prefix `farleaf_`, and counters the suffix `_total`.
pub struct Page<'a>(DescriptorEncoder<'a>);

/// A counter only ever grows; a gauge may also fall.
#[derive(Clone, Copy)]
pub enum Kind {
    Counter,
    Gauge,
}

impl Kind {
    fn metric_type(self) -> MetricType {
        match self {
            Self::Counter => MetricType::Counter,
            Self::Gauge => MetricType::Gauge,
        }
    }

    fn encode(self, mut series: MetricEncoder, value: u64) -> fmt::Result {
        match self {
            Self::Counter => series.encode_counter::<NoLabelSet, _, u64>(&value, None),
            Self::Gauge => series.encode_gauge(&value),
        }
    }
}

impl Page<'_> {
    /// A metric with one series.
    pub fn metric(&mut self, kind: Kind, name: &str, help: &str, value: u64) -> fmt::Result {
        kind.encode(self.0.encode_descriptor(name, help, None, kind.metric_type())?, value)
    }

    /// A metric with a series for each value of `label`.
    pub fn family(
        &mut self,
        kind: Kind,
        name: &str,
        help: &str,
        label: &str,
        series: impl IntoIterator<Item = (&'static str, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind.metric_type())?;
        series
            .into_iter()
            .try_for_each(|(which, value)| kind.encode(family.encode_family(&[(label, which)])?, value))
    }

    /// A client's operations, and what they cost.
    pub fn client(&mut self, metrics: &Metrics) -> fmt::Result {
        let each = || Operation::ALL.iter().map(|&operation| (operation.name(), metrics.of(operation)));
        let (counts, errors) =
            (each().map(|(name, of)| (name, of.count)), each().map(|(name, of)| (name, of.errors)));
        self.family(Kind::Counter, "operations", "Operations that have ended.", "operation", counts)?;
        self.family(Kind::Counter, "operation_errors", "Operations that failed.", "operation", errors)?;
        self.metric(
            Kind::Counter,
            "fabric_round_trips",
            "Batches sent to memory servers.",
            metrics.cost.round_trips,
        )?;
        self.metric(Kind::Counter, "fabric_verbs", "Verbs in those batches.", metrics.cost.verbs)?;
        self.metric(Kind::Counter, "fabric_bytes", "Their payload, in both directions.", metrics.cost.bytes)?;

        let help = "The latency of a sample of the operations.";
        let mut family = self.0.encode_descriptor("operation_seconds", help, None, MetricType::Histogram)?;
        each().try_for_each(|(name, of)| {
            let seconds =
                |bound: Duration| if bound == Duration::MAX { f64::INFINITY } else { bound.as_secs_f64() };
            let buckets: Vec<_> = of.latencies().map(|(bound, count)| (seconds(bound), count)).collect();
            let (sum, count) = (of.sampled_time.as_secs_f64(), buckets.iter().map(|&(_, count)| count).sum());
            family
                .encode_family(&[("operation", name)])?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
        })
    }
}

/// Adapts a closure to the `Collector` trait, which is the only way to get an encoder from
/// `prometheus_client`.
struct Scrape<F>(F);

impl<F> fmt::Debug for Scrape<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl<F: Fn(&mut Page) -> fmt::Result + Send + Sync + 'static> Collector for Scrape<F> {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        self.0(&mut Page(encoder))
    }
}

/// Calls `measure` to write the metrics, and returns the body of the response.
pub fn render(measure: impl Fn(&mut Page) -> fmt::Result + Send + Sync + 'static) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("farleaf"), String::new());
    registry.register_collector(Box::new(Scrape(measure)));
    prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
    text
}
