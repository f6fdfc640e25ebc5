//! `farleaf bench`: runs YCSB against a running cluster.
//!
//! By default it works in a bucket of its own, for two reasons: YCSB's keys, such as `user50`, could
//! overwrite real data, and its scans count every record that they do not expect as an error. Values of
//! another size are unexpected too, so the bucket is named after the value size. `bench` never empties the
//! bucket, since another process may be loading it or running on it.

mod store;

use std::path::PathBuf;

use clap::Args;
use farleaf_compute::{Bucket, Client, ErrorKind, Result, block_on};
use farleaf_text::format_size;
use farleaf_ycsb::{Options, Phases, Report, Workload};
use serde_json::json;

pub use self::store::BucketStore;
use crate::client::{Target, with_client};
use crate::exit::{Failure, Outcome};
use crate::output::{print, progress, remark};

/// The arguments of `bench`.
#[derive(Args)]
#[command(mut_arg("bucket", |flag| flag.help(
    "The bucket to work in, which a load creates. By default ycsb-N, where N is the bytes in a value"
)))]
pub(crate) struct BenchArgs {
    /// One of YCSB's core workloads, or a YCSB properties file.
    #[arg(long, value_name = "a..f|FILE", default_value = "a")]
    workload: PathBuf,
    /// A YCSB property, such as recordcount=1000000 or target=5000.
    #[arg(short = 'p', long = "property", value_name = "NAME=VALUE")]
    properties: Vec<String>,
    /// Threads, which share one client. By default the workload's threadcount, or 1.
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    /// Operations in flight per thread.
    #[arg(long, value_name = "N", default_value_t = 1)]
    depth: usize,
    /// Insert the records, perform the operations on them, or both.
    #[arg(long, value_name = "load|run|both", default_value = "both")]
    phase: Phases,
    /// With --phase run, start with an empty cache instead of filling it by a scan.
    #[arg(long)]
    cold: bool,
    /// Work in the default bucket, whatever else it holds.
    #[arg(long, conflicts_with = "bucket")]
    default_bucket: bool,
    /// Time only one operation in N. All are still counted and verified.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    time_every: u32,
    /// Fix the random choices of each thread.
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl BenchArgs {
    pub fn run(self) -> Outcome {
        let properties: Vec<_> = self.properties.iter().map(String::as_str).collect();
        let workload = Workload::open(&self.workload, &properties)?;
        workload.warnings().iter().for_each(|warning| remark(format_args!("warning: {warning}")));
        let own_name = || format!("ycsb-{}", workload.value_bytes());
        let name = (!self.default_bucket).then(|| self.target.bucket.clone().unwrap_or_else(own_name));
        let Self { phase: phases, threads, depth, time_every, seed, .. } = self;
        let driver_options = Options { phases, threads, depth, time_every, seed, ..Options::default() };
        let options = self.target.options()?;
        let cache_bytes_max = options.cache_bytes;
        with_client(options, |client| {
            let bucket = block_on(open(client, name.as_deref(), phases))?;
            if phases == Phases::Run && !self.cold {
                warm_cache(client, &bucket, cache_bytes_max)?;
            }
            let report = farleaf_ycsb::run(&BucketStore(bucket), &workload, &driver_options)?;
            let shown = self.show(&report, client, name.as_deref());
            fail_on_errors(&report).and(shown)
        })
    }

    fn show(&self, report: &Report, client: &Client, bucket: Option<&str>) -> Outcome {
        let (settings, cache_bytes) = (client.settings(), client.cache_bytes() as u64);
        if !self.json {
            let bucket = bucket.map_or("the default bucket".to_owned(), |name| format!("bucket {name}"));
            return print(format_args!(
                "{report}\n{bucket}, fabric {}, durability {}, cache {}",
                client.fabric(),
                settings.durability,
                format_size(cache_bytes)
            ));
        }
        let mut object = json!(report);
        object["bucket"] = json!(bucket);
        object["cache_bytes"] = json!(cache_bytes);
        print(object)
    }
}

impl From<farleaf_ycsb::Error> for Failure {
    fn from(error: farleaf_ycsb::Error) -> Self {
        if error.is_usage() { Self::usage(error) } else { Self::other(error) }
    }
}

/// Fails if any operation failed: with status 3 if the store kept failing, and otherwise with 1.
pub(crate) fn fail_on_errors(report: &Report) -> Outcome {
    let Some(phase) = report.load.iter().chain(&report.run).find(|phase| phase.errors > 0) else {
        return Ok(());
    };
    let first = phase.first_errors.first().map_or("", String::as_str);
    let message = format!("{} of the operations went wrong; the first was {first}", phase.errors);
    Err(if phase.gave_up { Failure::other(message) } else { Failure::negative(message) })
}

/// Opens the bucket `name`, or the default one. A load creates it if it does not exist.
async fn open(client: &Client, name: Option<&str>, phases: Phases) -> Result<Bucket> {
    let Some(name) = name else { return Ok(Bucket::clone(client)) };
    if phases != Phases::Run {
        match client.create_bucket(name).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => return created,
        }
    }
    client.bucket(name).await.map_err(|error| match error.kind() {
        ErrorKind::NoSuchBucket => error.kind().because(format_args!(
            "there is no bucket {name:?}; run --phase load first, with the same properties"
        )),
        _ => error,
    })
}

/// Fills the client's cache by scanning the bucket. It stops early when the cache is nearly full, since going
/// on would only evict.
fn warm_cache(client: &Client, bucket: &Bucket, cache_bytes_max: usize) -> Result<()> {
    let (mut scan, bar) = (bucket.range(..), progress(None, "warm {human_pos} records in {elapsed}"));
    while client.cache_bytes() < cache_bytes_max / 10 * 9 {
        for _ in 0..256 {
            if block_on(scan.next())?.is_none() {
                return Ok(());
            }
        }
        bar.inc(256);
    }
    Ok(())
}
