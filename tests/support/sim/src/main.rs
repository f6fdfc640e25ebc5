//! The program behind `scripts/simulate`.

use std::io::{self, Write};
use std::ops::{ControlFlow, Range};
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use farleaf_common::{Bug, Mark};
use farleaf_sim::{Plan, Report, Tally, run_many};

/// Runs Farleaf on a simulated fabric, clock and disk. The exit status is 0 only if every seed holds.
#[derive(Parser)]
#[command(name = "scripts/simulate")]
struct Arguments {
    /// From A up to but not including B, as A..B; or one seed
    #[arg(long, default_value = "0..1000", value_parser = seeds)]
    seeds: Range<u64>,
    /// Print each seed's plan, and every call, verb, disk step, mark and fault
    #[arg(long)]
    trace: bool,
    /// Break a rule of the protocol on purpose, such as NoWipe
    #[arg(long, value_parser = bug)]
    bug: Option<Bug>,
    /// Stop after this many failures
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..))]
    failures: u64,
    /// How many seeds to run at once [default: one for each core]
    #[arg(long)]
    threads: Option<std::num::NonZeroUsize>,
}

fn seeds(text: &str) -> Result<Range<u64>, String> {
    let number =
        |text: &str| text.parse::<u32>().map(u64::from).map_err(|error| format!("{error}; write A..B"));
    let seeds = match text.split_once("..") {
        Some((start, end)) => number(start)?..number(end)?,
        None => number(text).map(|seed| seed..seed + 1)?,
    };
    if seeds.is_empty() {
        Err("the range is empty, since B is not part of A..B".to_owned())
    } else {
        Ok(seeds)
    }
}

fn bug(name: &str) -> Result<Bug, String> {
    let found = Bug::ALL.iter().copied().find(|bug| format!("{bug:?}").eq_ignore_ascii_case(name));
    match found {
        Some(_) if !cfg!(debug_assertions) => {
            Err("this build has no deliberate bugs; use the dev profile".to_owned())
        }
        found => found.ok_or_else(|| format!("use one of {:?}", Bug::ALL)),
    }
}

fn main() -> ExitCode {
    let Arguments { seeds, trace, bug, failures: failures_max, threads } = Arguments::parse();
    let threads = threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    let (started, mut tally, mut runs, mut failures) = (Instant::now(), Tally::default(), 0, 0);
    let plan = |seed| Plan { bug, is_traced: trace, ..Plan::of(seed) };
    run_many(seeds, threads, plan, |report| {
        tally.add(&report.tally);
        (runs, failures) = (runs + 1, failures + u64::from(report.failure.is_some()));
        let printed = print_run(&report, trace.then(|| plan(report.seed)), bug);
        if printed.is_ok() && failures < failures_max {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    let seconds = started.elapsed().as_secs_f64();
    let printed = print_tally(tally)
        .and_then(|()| writeln!(io::stdout(), "{runs} seeds in {seconds:.1} s, {failures} failed"));
    ExitCode::from(if printed.is_err() { 3 } else { u8::from(failures > 0) })
}

fn print_run(report: &Report, plan: Option<Plan>, bug: Option<Bug>) -> io::Result<()> {
    let (mut out, seed) = (io::stdout().lock(), report.seed);
    if let Some(plan) = plan {
        write!(out, "{plan:?}\n{}", report.trace)?;
    }
    let Some(failure) = &report.failure else { return Ok(()) };
    let bug = bug.map_or(String::new(), |bug| format!(" --bug {bug:?}"));
    writeln!(
        out,
        "seed {seed} failed: {failure}\nreplay it with: scripts/simulate --seeds {seed}{bug} --trace\n"
    )
}

fn print_tally(Tally { operations, errors, faults, mut marks, races }: Tally) -> io::Result<()> {
    let mut out = io::stdout().lock();
    Mark::ALL.iter().for_each(|mark| _ = marks.entry(mark.name()).or_default());
    for (title, counts) in [
        ("marks", marks),
        ("races", races),
        ("errors", errors),
        ("faults", faults),
        ("operations", operations),
    ] {
        writeln!(out, "{title:<24}{:>12}", counts.values().sum::<u64>())?;
        counts.iter().try_for_each(|(name, count)| writeln!(out, "  {name:<22}{count:>12}"))?;
    }
    Ok(())
}
