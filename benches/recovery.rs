//! What durability costs an operator: the time of a restart, the peak of disk use, and idle CPU.
//!
//! `cargo bench --bench recovery [-- --mib 1024 --seconds 300]` loads one memory server with records of
//! 24 + 100 bytes, and updates them at random. It exits with 1 if a figure misses its goal. The data goes
//! under `TMPDIR`, which should be on a real disk. Restarts find the files in the page cache.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{fs, thread};

use clap::Parser;
use farleaf::{Client, Durability, ServerFigures};
use farleaf_layout::REGION_BYTES;
use farleaf_testkit::{Role, Spawned, eventually};

const MIB: u64 = 1 << 20;
const RECORD_BYTES: u64 = 24 + 100;
const BATCH_RECORDS: u64 = 1000;
const SERVER: Role = Role::Memserver(0);
const IDLE_TIME: Duration = Duration::from_secs(10);

#[derive(Parser)]
struct Arguments {
    /// The keys and values to load.
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u64).range(1..=1 << 18))]
    mib: u64,
    /// How long the updates go on.
    #[arg(long, default_value_t = 300)]
    seconds: u64,
    /// The server's --wal-budget.
    #[arg(long, default_value_t = 512)]
    wal_budget_mib: u64,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let Arguments { mib, seconds, wal_budget_mib, .. } = Arguments::parse();
    let mut cluster = Spawned::setup(env!("CARGO_BIN_EXE_farleaf"))
        .servers(1)
        .durability(Durability::Buffered)
        .coordinator_flag("--lease", "5s")
        .memserver_flag("--memory", (3 * mib + 64) * MIB)
        .memserver_flag("--wal-budget", wal_budget_mib * MIB)
        .start();
    let (client, records) = (Client::from(cluster.connect()), mib * MIB / RECORD_BYTES);
    for first in (0..records).step_by(BATCH_RECORDS as usize) {
        put(&client, first..records.min(first + BATCH_RECORDS));
    }
    let loaded = figures(&client);
    println!(
        "{records} records, {mib} MiB, take {} MiB in {} regions",
        loaded.used_bytes() / MIB,
        loaded.regions_in_use
    );

    let mut all_met = true;
    let mut report = |what: &str, figure: f64, goal: f64, unit: &str| {
        all_met &= figure < goal;
        println!(
            "{what:<40} {figure:>8.2} {unit:<4} goal: under {goal:.0} {}",
            if figure < goal { "" } else { "MISSED" }
        );
    };
    report("restart after the load", restart(&mut cluster, &client, records), 10.0, "s");
    let peak_bytes = update(&client, &cluster.folder(SERVER), records, Duration::from_secs(seconds));
    let bound_mib = 2 * u64::from(figures(&client).regions_in_use) * REGION_BYTES / MIB + wal_budget_mib;
    report("peak disk use under updates", peak_bytes as f64 / MIB as f64, bound_mib as f64, "MiB");
    report("restart after the updates", restart(&mut cluster, &client, records), 10.0, "s");
    client.close().unwrap();
    report("idle CPU of both servers and a client", idle_percent(&mut cluster), 2.0, "%");
    ExitCode::from(u8::from(!all_met))
}

fn key(index: u64) -> String {
    format!("user{index:020}")
}

fn put(client: &Client, indices: impl Iterator<Item = u64>) {
    let pairs: Vec<_> = indices.map(|index| (key(index), [fastrand::u8(1..); 100])).collect();
    client.put_many(&pairs).unwrap();
}

fn figures(client: &Client) -> ServerFigures {
    eventually("the server's figures", || client.status().ok()?.memservers.remove(0).figures.ok())
}

/// The seconds from `kill -9` until a running client has read again.
fn restart(cluster: &mut Spawned, client: &Client, records: u64) -> f64 {
    client.flush().unwrap();
    println!("killing the server with {} MiB of log to replay", figures(client).wal_bytes / MIB);
    let killed = Instant::now();
    cluster.restart(SERVER);
    assert!(client.get(key(records - 1)).unwrap().is_some());
    let seconds = killed.elapsed().as_secs_f64();
    let report = client.check().unwrap();
    assert!(report.problems.is_empty() && report.keys == records, "{report:?}");
    seconds
}

/// Updates random records for `time`, and returns the peak disk use of `folder` in bytes.
fn update(client: &Client, folder: &Path, records: u64, time: Duration) -> u64 {
    let (end, before, mut updates) = (Instant::now() + time, figures(client).checkpoints, 0);
    let watch = || {
        let mut peak = 0;
        while Instant::now() < end {
            let files = fs::read_dir(folder).unwrap().filter_map(|file| file.ok()?.metadata().ok());
            peak = peak.max(files.map(|file| file.blocks() * 512).sum());
            thread::sleep(Duration::from_millis(10));
        }
        peak
    };
    thread::scope(|scope| {
        let watcher = scope.spawn(watch);
        while Instant::now() < end {
            put(client, (0..BATCH_RECORDS).map(|_| fastrand::u64(..records)));
            updates += BATCH_RECORDS;
        }
        println!("{updates} updates and {} checkpoints in {time:?}", figures(client).checkpoints - before);
        watcher.join().unwrap()
    })
}

fn idle_percent(cluster: &mut Spawned) -> f64 {
    // This client does not sweep, because a sweep after the restart would be counted as idle CPU time.
    let mut options = cluster.options();
    options.sweeps = false;
    let client = Client::connect(options).unwrap();
    let is_quiet = |server: ServerFigures| !server.is_checkpointing && server.checkpoints > 0;
    eventually("the checkpoint after the restart", || is_quiet(figures(&client)).then_some(()));
    let pids = [cluster.process(Role::Coordinator).pid(), cluster.process(SERVER).pid(), std::process::id()];
    let before = pids.map(cpu_ticks);
    thread::sleep(IDLE_TIME);
    let ticks = pids.map(cpu_ticks).iter().sum::<u64>() - before.iter().sum::<u64>();
    // Linux reports a hundred ticks a second.
    ticks as f64 / IDLE_TIME.as_secs_f64()
}

/// The CPU time of a process, in user mode and in the kernel together.
fn cpu_ticks(pid: u32) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    stat.rsplit_once(") ")
        .unwrap()
        .1
        .split(' ')
        .skip(11)
        .take(2)
        .map(|ticks| ticks.parse::<u64>().unwrap())
        .sum()
}
