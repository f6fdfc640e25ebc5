//! Clients in processes of their own, which tests can kill. Each is this test binary, running only [`main`].

use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use farleaf::{Client, Options, Token, nonblocking};
use farleaf_common::{Mark, System};
use farleaf_testkit::{Child, Role, Spawned};
use serde::{Deserialize, Serialize};

use crate::breakpoint::{Breakpoint, STOPPED};
use crate::support::{bytes, key, until};
use crate::{memory, processes};

pub const ARGUMENTS: [&str; 4] = ["--exact", "child::main", "--ignored", "--nocapture"];
pub const READY: &str = "child: ready";
const VARIABLE: &str = "FARLEAF_TEST_JOB";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Work {
    Put {
        key: Vec<u8>,
        value_bytes: usize,
    },
    /// Puts and deletes by turns.
    Churn {
        puts: Range<usize>,
        deletes: Range<usize>,
        value_bytes: usize,
    },
    DropBucket(String),
    HoldSnapshot,
    /// Waits for [`resume_all`], and then writes its share of a tree.
    Share(usize),
    /// Overwrites and deletes for as long as it lives.
    Overwrite(u64),
    /// Waits for [`resume_all`], and then writes the same key as another client.
    Contend(usize),
}

#[derive(Serialize, Deserialize)]
struct Job {
    coordinator: String,
    go: PathBuf,
    work: Work,
    stop_after: Option<usize>,
}

pub fn spawn(cluster: &Spawned, work: Work, stop_after: Option<usize>) -> Child {
    spawn_under(&[], cluster, work, stop_after)
}

/// Like `spawn`, but `wrapper` is a command that runs its further arguments.
pub fn spawn_under(wrapper: &[&str], cluster: &Spawned, work: Work, stop_after: Option<usize>) -> Child {
    static SPAWNED: AtomicUsize = AtomicUsize::new(0);
    let job =
        Job { coordinator: cluster.address(Role::Coordinator), go: resume_file(cluster), work, stop_after };
    let mut command = Spawned::bare_command("env");
    command.args(wrapper).arg(std::env::current_exe().unwrap());
    command.args(ARGUMENTS).env(VARIABLE, serde_json::to_string(&job).unwrap());
    Child::spawn(
        &mut command,
        &cluster.scratch().join(format!("child-{}.log", SPAWNED.fetch_add(1, Relaxed))),
    )
}

/// Starts a child that stops after `steps` steps of `work`. If the work has fewer, the error is its output.
pub fn stopped_after(cluster: &Spawned, work: Work, steps: usize) -> Result<Child, String> {
    let mut child = spawn(cluster, work, Some(steps));
    match child.await_output(STOPPED) {
        Ok(()) => Ok(child),
        Err(status) if status.success() => Err(child.log()),
        Err(status) => panic!("the child failed: {status}"),
    }
}

fn resume_file(cluster: &Spawned) -> PathBuf {
    cluster.scratch().join("go")
}

/// Lets all children that wait go on.
pub fn resume_all(cluster: &Spawned) {
    std::fs::write(resume_file(cluster), "").unwrap();
}

/// What a child prints at its end if it took that branch.
pub fn took(mark: Mark) -> String {
    format!("child: took {mark:?}\n")
}

pub fn churn(client: &Client, mut puts: Range<usize>, mut deletes: Range<usize>, value_bytes: usize) {
    while !puts.is_empty() || !deletes.is_empty() {
        puts.next().inspect(|&index| client.put(key(index), bytes(index, value_bytes)).unwrap());
        deletes.next().inspect(|&index| _ = client.delete(key(index)).unwrap());
    }
}

#[test]
#[ignore = "the other tests run it as a child process"]
fn main() {
    farleaf_chaos::work_if_asked();
    let Ok(job) = std::env::var(VARIABLE) else { return };
    let Job { coordinator, go, work, stop_after } = serde_json::from_str(&job).unwrap();
    // The test holds the other end, which closes however it dies.
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(1);
    });
    let (breakpoint, mut options) = (Breakpoint::new(go.clone()), Options::new(coordinator));
    (options.timeout, options.sweeps) = (Duration::from_secs(60), false);
    let open = |kind| Ok(breakpoint.wrap(farleaf_fabric::open(kind, &Default::default())?));
    let connecting =
        nonblocking::Client::connect_with(System::start(Token::default()).unwrap(), options, open);
    let client = Client::from(nonblocking::block_on(connecting).unwrap());
    if let Work::Put { key, .. } = &work {
        // The search writes nothing, so its steps are of no interest.
        client.get(key).unwrap();
    }
    breakpoint.stop_after(stop_after);
    let wait_to_resume = || {
        println!("{READY}");
        until("the signal to resume", || go.exists());
    };
    match work {
        Work::Put { key, value_bytes } => client.put(key, bytes(usize::MAX, value_bytes)).unwrap(),
        Work::Churn { puts, deletes, value_bytes } => churn(&client, puts, deletes, value_bytes),
        Work::DropBucket(name) => client.drop_bucket(&name).unwrap(),
        Work::HoldSnapshot => client.snapshot().map(|_held| wait_to_resume()).unwrap(),
        Work::Share(writer) => {
            wait_to_resume();
            processes::write_share(&client, writer);
        }
        Work::Overwrite(seed) => memory::overwrite_forever(&client, seed),
        Work::Contend(side) => {
            wait_to_resume();
            processes::contend(&client, side);
        }
    }
    client.close().unwrap();
    Mark::ALL.iter().filter(|mark| mark.count() > 0).for_each(|&mark| print!("{}", took(mark)));
}
