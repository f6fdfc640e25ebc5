//! Prometheus text. Figures are read from their owners at each scrape, and every label's value is a
//! `&'static str`, so the set of series is fixed.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

/// The response to one scrape. Names get the prefix `farleaf_`, and counters the suffix `_total`.
pub struct Page<'a>(DescriptorEncoder<'a>);

/// Whether a figure only ever grows.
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
    pub fn figure(&mut self, kind: Kind, name: &str, help: &str, value: u64) -> fmt::Result {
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
}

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

/// The text of what `measure` writes.
pub fn render(measure: impl Fn(&mut Page) -> fmt::Result + Send + Sync + 'static) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("farleaf"), String::new());
    registry.register_collector(Box::new(Scrape(measure)));
    prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
    text
}
