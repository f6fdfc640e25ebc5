//! The program behind `scripts/chaos`.

use std::process::ExitCode;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, value_parser};
use farleaf::{Durability, FabricKind};
use farleaf_chaos::{Length, Outcome, Plan};
use tokio::signal::unix::{SignalKind, signal};

/// Runs a cluster under load, kills, freezes and cuts off its processes, and judges what the clients saw.
#[derive(Parser)]
#[command(name = "scripts/chaos")]
struct Arguments {
    /// How long the faults go on.
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The cluster's fabric. Only tcp has partitions.
    #[arg(long, value_name = "shm|tcp|verbs", default_value_t)]
    fabric: FabricKind,
    /// The cluster's durability.
    #[arg(long, default_value = "sync")]
    #[arg(value_parser = PossibleValuesParser::new(["sync", "buffered"]).try_map(|name| name.parse::<Durability>()))]
    durability: Durability,
    /// Decides the faults and the operations, but not how they interleave. Random by default.
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// How many client processes make load.
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u8).range(1..=8))]
    workers: u8,
    /// Use nodes of 8 KiB and values of up to 64 KiB, in place of nodes of a few entries.
    #[arg(long)]
    standard_nodes: bool,
    /// Restart the servers from an old copy of their folders at the end, to see the run fail.
    #[arg(long)]
    roll_back: bool,
}

fn main() -> ExitCode {
    farleaf_chaos::work_if_asked();
    let outcome = run(&Arguments::parse());
    outcome.map_or_else(
        |error| {
            eprintln!("FAILED: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(arguments: &Arguments) -> Outcome {
    let &Arguments { seconds, fabric, durability, seed, workers, standard_nodes, roll_back } = arguments;
    let farleaf = std::env::current_exe()?.with_file_name("farleaf");
    if !farleaf.exists() {
        return Err(format!("there is no {}; scripts/chaos builds it", farleaf.display()).into());
    }
    let plan = Plan::new(farleaf, fabric, Length::Time(Duration::from_secs(seconds)));
    let (seed, workers) = (seed.unwrap_or(plan.seed), workers.into());
    let plan = Plan { durability, seed, workers, tiny_nodes: !standard_nodes, roll_back, ..plan };

    let signals = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build()?;
    let _inside = signals.enter();
    let (mut int, mut term, mut hangup) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);
    let interruption = signals.spawn(async move {
        tokio::select! { _ = int.recv() => {}, _ = term.recv() => {}, _ = hangup.recv() => {} }
        farleaf_chaos::interrupt();
    });

    // A panic is a failure too, and keeps the folder.
    let folder = tempfile::Builder::new().prefix("farleaf-chaos-").disable_cleanup(true).tempdir()?;
    eprintln!("{seconds} s on {fabric}, {durability}, seed {seed}, in {}", folder.path().display());
    match farleaf_chaos::run(&plan, folder.path()) {
        Err(error) if !roll_back && !interruption.is_finished() => {
            Err(format!("{error}\nlogs and data are kept in {}", folder.path().display()).into())
        }
        outcome => {
            folder.close()?;
            outcome.map(|report| println!("{report}\npassed"))
        }
    }
}
