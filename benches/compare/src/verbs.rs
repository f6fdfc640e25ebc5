//! A get on `verbs` against a bare READ of the same size. In the guest both are emulated.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::report::{Rates, Report, Row};
use crate::rows::Plan;
use crate::servers::{Process, free_port, output_of};
use crate::stores::{Farleaf, Store};

/// Loading a million records would take an emulated CPU an hour. Fewer do not change the result, since a get
/// with a warm cache is one READ whatever the size of the tree.
const RECORDS_MAX: u64 = 5000;
/// What a get of a 24 + 100 byte record reads.
const ENTRY_BYTES: &str = "144";

pub fn measure_in_guest(plan: Plan) -> Result<Vec<Row>> {
    let program = std::env::current_exe()?.display().to_string().replace('\'', r"'\''");
    let command = format!(
        "'{program}' --in-guest --only verbs --json --records {} --rounds {}",
        plan.records, plan.rounds
    );
    let console =
        output_of(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/rxe-vm")).arg(command))?;
    let report: Option<Report> = console.lines().find_map(|line| serde_json::from_str(line).ok());
    Ok(report.with_context(|| format!("the guest printed no result: {console}"))?.rows)
}

pub fn measure(plan: Plan) -> Result<Vec<Row>> {
    let plan = Plan { records: plan.records.min(RECORDS_MAX), ..plan };
    let farleaf = Farleaf::start("verbs", "buffered", "32MiB")?;
    plan.load(&[&farleaf])?;
    let [ours, peer] = plan.interleave(|round, index| {
        let seconds =
            if index == 0 { median_get(&farleaf, plan, round) } else { median_bare_read(plan.records) };
        seconds.map(f64::recip)
    })?;
    Ok(vec![Row::new("get on verbs (emulated)", 0.5, &ours, "ib_read_lat", &peer)])
}

fn median_get(farleaf: &Farleaf, plan: Plan, round: u32) -> Result<f64> {
    let (mut session, mut seconds) = (farleaf.session()?, Rates::default());
    for key in plan.uniform(1)(round) {
        let start = Instant::now();
        ensure!(session.get(&key)?, "a get gave a wrong value");
        seconds.0.push(start.elapsed().as_secs_f64());
    }
    Ok(seconds.median())
}

fn median_bare_read(reads: u64) -> Result<f64> {
    let flags = ["-F", "-s", ENTRY_BYTES, "-n", &reads.to_string(), "-p", &free_port()?.to_string()];
    let _server = Process::start(Command::new("ib_read_lat").args(flags))?;
    // The server accepts only one connection, so probing its port would use that up. Retry the real client
    // until the server listens.
    let mut table = output_of(Command::new("ib_read_lat").args(flags).arg("127.0.0.1"));
    for _ in 0..50 {
        if table.is_err() {
            std::thread::sleep(Duration::from_millis(200));
            table = output_of(Command::new("ib_read_lat").args(flags).arg("127.0.0.1"));
        }
    }
    let table = table?;
    let row = table
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .find(|fields| fields.first() == Some(&ENTRY_BYTES));
    let typical_us = row.and_then(|fields| fields.get(4)?.parse::<f64>().ok());
    Ok(typical_us.with_context(|| format!("ib_read_lat printed no result: {table}"))? / 1e6)
}
