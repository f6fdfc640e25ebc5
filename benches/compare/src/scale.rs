//! Farleaf against itself: with ten times the data, and while it writes a checkpoint.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::cores;
use crate::report::{Rates, Row};
use crate::rows::Plan;
use crate::servers::Cluster;
use crate::stores::{Farleaf, Store};
use crate::workload::{Action, each_once, rate, uniform};

const LOAD_SLICE: u64 = 100_000;
const UPDATES_PER_STATUS_CHECK: usize = 20_000;

pub fn measure(plan: Plan) -> Result<Vec<Row>> {
    let sizes = [10 * plan.records, plan.records];
    let unlogged = plan.interleave::<2>(|_, index| Ok(loaded("none", sizes[index])?.1))?;
    let mut kept = [None, None];
    let loads = plan.interleave::<2>(|round, index| {
        let (farleaf, rate) = loaded("buffered", sizes[index])?;
        kept[index] = (round + 1 == plan.rounds).then_some(farleaf);
        Ok(rate)
    })?;
    let gets = plan.interleave::<2>(|round, index| {
        let farleaf = kept[index].as_ref().context("the last round keeps its clusters")?;
        rate(farleaf, Action::Get, &uniform(sizes[index], plan.records, round), 1)
    })?;
    drop(kept);
    let [during, without] = checkpoint_tails(plan)?;
    let mut rows = vec![
        Row::new("get, 10 times the data", 1.0 / 1.5, &gets[0], "itself", &gets[1]),
        Row::new("load, 10 times the data", 10.0 / 13.0, &loads[0], "itself", &loads[1]),
        Row::new("load, 10 times the data, no log", 10.0 / 13.0, &unlogged[0], "itself", &unlogged[1]),
    ];
    if during.0.is_empty() {
        eprintln!("no checkpoint ran, so there is no row for it; that takes more --records");
    } else {
        rows.push(Row::new("1 / update p99.9 in a checkpoint", 1.0 / 3.0, &during, "itself", &without));
    }
    Ok(rows)
}

/// A new cluster with `records` in it, and the rate at which they went in.
fn loaded(durability: &str, records: u64) -> Result<(Farleaf, f64)> {
    cores::on_separate_cores(
        || Cluster::start("shm", durability, "2GiB"),
        |cluster| {
            let farleaf = Farleaf::connect(cluster)?;
            load(&farleaf, records).map(|rate| (farleaf, rate))
        },
    )
}

/// Records per second, one at a time. Keys are made in slices, so that they take little memory.
fn load(farleaf: &Farleaf, records: u64) -> Result<f64> {
    let (mut session, mut spent) = (farleaf.session()?, Duration::ZERO);
    for first in (0..records).step_by(LOAD_SLICE as usize) {
        let (keys, start) = (each_once(first..records.min(first + LOAD_SLICE)), Instant::now());
        keys.iter().try_for_each(|key| session.put(key))?;
        spent += start.elapsed();
    }
    farleaf.finish_background_work()?;
    Ok(records as f64 / spent.as_secs_f64())
}

/// The inverse of the 99.9th percentile of updates, while some server writes a checkpoint and while none does.
fn checkpoint_tails(plan: Plan) -> Result<[Rates; 2]> {
    let farleaf = Farleaf::start("shm", "buffered", "1GiB")?;
    plan.load(&[&farleaf])?;
    let is_checkpointing = || {
        let servers = farleaf.client.status()?.memservers;
        anyhow::Ok(
            servers
                .iter()
                .any(|server| server.figures.as_ref().is_ok_and(|figures| figures.is_checkpointing)),
        )
    };
    let (mut session, mut tails) = (farleaf.session()?, [Rates::default(), Rates::default()]);
    for round in 0..plan.rounds {
        let mut seconds = [Vec::new(), Vec::new()];
        for keys in uniform(plan.records, 5 * plan.records, round).chunks(UPDATES_PER_STATUS_CHECK) {
            let seconds = &mut seconds[usize::from(!is_checkpointing()?)];
            for key in keys {
                let start = Instant::now();
                session.put(key)?;
                seconds.push(start.elapsed().as_secs_f64());
            }
        }
        for (tails, mut seconds) in tails.iter_mut().zip(seconds) {
            seconds.sort_by(f64::total_cmp);
            tails.0.extend(seconds.get(seconds.len() * 999 / 1000).map(|tail| tail.recip()));
        }
    }
    Ok(tails)
}
