//! Farleaf, LMDB, mace-kv and Redis, measured side by side. Run it through `scripts/compare`.
//!
//! Every store runs the same lists of operations through the same loop. The stores take turns within each
//! round, so that a spell of noise on the machine affects all of them alike.

mod chart;
mod cores;
mod report;
mod rows;
mod scale;
mod servers;
mod stores;
mod verbs;
mod workload;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::report::Report;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Group {
    /// Reads and buffered writes on `shm`, against LMDB and mace-kv.
    Embedded,
    /// Durable updates, against mace-kv, Redis and the disk.
    Durable,
    /// Gets over TCP, against Redis.
    Tcp,
    /// The Redis front end, against Redis.
    Redis,
    /// Gets on soft-RoCE in a guest, against `ib_read_lat`.
    Verbs,
    /// Ten times the data, and updates during a checkpoint, against Farleaf itself.
    Scale,
}

#[derive(Parser)]
#[command(about)]
struct Flags {
    /// Print JSON instead of a table.
    #[arg(long)]
    json: bool,
    /// How many records of 24 + 100 bytes to load.
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    records: u64,
    /// How often to measure each row.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Run only these groups of rows.
    #[arg(long, value_delimiter = ',')]
    only: Vec<Group>,
    /// Draw the JSON in this file as an SVG chart, and measure nothing.
    #[arg(long, value_name = "JSON")]
    chart: Option<PathBuf>,
    /// Measure the `verbs` row here, on this host's own RDMA device.
    #[arg(long, hide = true)]
    in_guest: bool,
}

fn main() -> Result<()> {
    let flags = Flags::parse();
    if let Some(path) = &flags.chart {
        let json = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        print!("{}", chart::draw(&serde_json::from_slice(&json)?));
        return Ok(());
    }
    let (plan, mut report) = (rows::Plan { records: flags.records, rounds: flags.rounds }, Report::default());
    for &group in
        Group::value_variants().iter().filter(|group| flags.only.is_empty() || flags.only.contains(group))
    {
        report.rows.extend(match group {
            Group::Embedded => plan.embedded(),
            Group::Durable => plan.durable(),
            Group::Tcp => plan.tcp(),
            Group::Redis => plan.redis(),
            Group::Verbs if flags.in_guest => verbs::measure(plan),
            Group::Verbs => verbs::measure_in_guest(plan),
            Group::Scale => scale::measure(plan),
        }?);
    }
    println!("{}", if flags.json { serde_json::to_string(&report)? } else { report.to_string() });
    Ok(())
}
