//! The client processes. Whatever no fault can excuse makes one exit with an error, which fails the run.

mod accounts;
mod audit;
mod calls;
mod load;
mod values;

use std::path::PathBuf;
use std::time::Duration;

use farleaf::{Bucket, Client, ErrorKind, Options, Token, nonblocking};
use farleaf_common::Settings;
use serde::{Deserialize, Serialize};

pub use self::values::SHELVES;
use crate::Outcome;
use crate::tally::Tally;

/// The variable that holds a worker's job.
pub const VARIABLE: &str = "FARLEAF_CHAOS_JOB";
/// Appears in the run's folder when the faults have stopped.
pub const STOP_FILE: &str = "stop";
pub const TOKEN: &str = "chaos";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    OpenAccounts,
    Load,
    Audit,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub task: Task,
    /// No other process of the run has this number.
    pub life: u32,
    pub coordinator: String,
    pub folder: PathBuf,
    pub seed: u64,
    pub pace: Duration,
}

impl Job {
    pub fn tally_path(&self) -> PathBuf {
        self.folder.join("history").join(format!("tally-{}", self.life))
    }
}

/// What the threads of a worker share.
struct Worker {
    job: Job,
    client: Client,
    settings: Settings,
    accounts: Bucket,
    tally: Tally,
}

/// If a run started this process as a worker, does its job and exits.
pub fn work_if_asked() {
    let Ok(job) = std::env::var(VARIABLE) else { return };
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    // The run holds the other end, which closes however it dies.
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(1);
    });
    exit_on_error(work(&job));
    std::process::exit(0);
}

fn exit_on_error(outcome: Outcome) {
    if let Err(error) = outcome {
        eprintln!("{error}");
        std::process::exit(1);
    }
}

fn work(job: &str) -> Outcome {
    let job: Job = serde_json::from_str(job)?;
    let mut options = Options::new(&job.coordinator);
    options.token = Token::new(TOKEN);
    if job.task == Task::Load {
        // Some give up within a fault, and some have to do without a cache.
        options.timeout = Duration::from_secs([1, 10][job.life as usize % 2]);
        options.cache_bytes = [1 << 20, 1 << 20, 8 << 10, 1 << 20, 0][job.life as usize % 5];
    }
    let client = insist(|| nonblocking::block_on(nonblocking::Client::connect(options.clone())))?;
    let (settings, client) = (client.settings(), Client::from(client));
    if job.task == Task::OpenAccounts {
        accounts::open(&client)?;
    }
    let accounts = insist(|| client.bucket(accounts::BUCKET))?;
    let worker = Worker { tally: Tally::open(&job.tally_path())?, job, client, settings, accounts };
    match worker.job.task {
        Task::OpenAccounts => {}
        Task::Load => load::run(&worker)?,
        Task::Audit => audit::run(&worker)?,
    }
    // Its flush may report a loss, which the history allows for.
    let _ = excuse(worker.client.close())?;
    worker.tally.publish()
}

/// The inner error is one that a fault can cause.
fn excuse<T>(result: farleaf::Result<T>) -> Outcome<Result<T, ErrorKind>> {
    use ErrorKind::*;
    match result {
        Err(error) if !matches!(error.kind(), Unavailable | Conflict | OutcomeUnknown | SnapshotLost) => {
            Err(format!("no fault excuses the error {error:?}").into())
        }
        result => Ok(result.map_err(|error| error.kind())),
    }
}

/// Repeats a call until it succeeds. The run does not wait for ever.
fn insist<T>(mut call: impl FnMut() -> farleaf::Result<T>) -> Outcome<T> {
    loop {
        if let Ok(found) = excuse(call().inspect_err(|error| eprintln!("trying again after {error:?}")))? {
            return Ok(found);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
