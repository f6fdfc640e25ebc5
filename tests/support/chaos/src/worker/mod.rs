//! The worker processes, which are the cluster's clients. A worker exits with an error when it sees anything that
//! no fault can explain, and that fails the run.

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

pub use self::values::KEY_GROUPS;
use crate::Outcome;
use crate::tally::Tally;

/// The environment variable that holds a worker's job, as JSON.
pub const JOB_VARIABLE: &str = "FARLEAF_CHAOS_JOB";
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
    pub worker_number: u32,
    pub coordinator: String,
    pub folder: PathBuf,
    pub seed: u64,
    pub pace: Duration,
}

impl Job {
    pub fn tally_path(&self) -> PathBuf {
        self.folder.join("history").join(format!("tally-{}", self.worker_number))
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
    let Ok(job) = std::env::var(JOB_VARIABLE) else { return };
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    // The run holds the other end of stdin, so this worker exits when the run dies.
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
        // Vary the clients: some time out during a fault, and some have a small cache or none.
        options.timeout = Duration::from_secs([1, 10][job.worker_number as usize % 2]);
        options.cache_bytes = [1 << 20, 1 << 20, 8 << 10, 1 << 20, 0][job.worker_number as usize % 5];
    }
    let client =
        retry_until_success(|| nonblocking::block_on(nonblocking::Client::connect(options.clone())))?;
    let (settings, client) = (client.settings(), Client::from(client));
    if job.task == Task::OpenAccounts {
        accounts::open(&client)?;
    }
    let accounts = retry_until_success(|| client.bucket(accounts::BUCKET))?;
    let worker = Worker { tally: Tally::open(&job.tally_path())?, job, client, settings, accounts };
    match worker.job.task {
        Task::OpenAccounts => {}
        Task::Load => load::run(&worker)?,
        Task::Audit => audit::run(&worker)?,
    }
    // Its flush may report a loss, which the history allows for.
    let _ = tolerate_fault(worker.client.close())?;
    worker.tally.publish()
}

/// Sorts errors: one that a fault can cause becomes the inner error, and any other the outer one, which fails the
/// run.
fn tolerate_fault<T>(result: farleaf::Result<T>) -> Outcome<Result<T, ErrorKind>> {
    use ErrorKind::*;
    match result {
        Err(error) if !matches!(error.kind(), Unavailable | Conflict | OutcomeUnknown | SnapshotLost) => {
            Err(format!("no fault explains the error {error:?}").into())
        }
        result => Ok(result.map_err(|error| error.kind())),
    }
}

/// Retries a call until it succeeds. The run's own time limit ends a worker that never does.
fn retry_until_success<T>(mut call: impl FnMut() -> farleaf::Result<T>) -> Outcome<T> {
    loop {
        if let Ok(found) =
            tolerate_fault(call().inspect_err(|error| eprintln!("trying again after {error:?}")))?
        {
            return Ok(found);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
