//! Object clients in child processes, which a test can kill or freeze. Each child is this test binary, started
//! again to run only [`run_role`].

use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use farleaf::{Client, Objects, Options};
use farleaf_testkit::{Child, Spawned};

use crate::support::*;

const JOB_VARIABLE: &str = "OBJECTS_TEST_JOB";

/// Starts a child that performs `role` on `key`, and waits until it is ready. `seed` decides the bytes that it
/// writes or expects.
pub fn spawn(cluster: &Spawned, role: &str, key: &str, seed: u64) -> Child {
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    let mut command = Spawned::bare_command(std::env::current_exe().unwrap());
    command.args(["--exact", "child_client::run_role", "--ignored", "--nocapture"]);
    command.env(JOB_VARIABLE, format!("{} {role} {key} {seed}", cluster.options().coordinator));
    command.current_dir(cluster.scratch());
    let log = format!("child-{}.log", STARTED.fetch_add(1, Ordering::Relaxed));
    let mut child = Child::spawn(&mut command, &cluster.scratch().join(log));
    child.await_output("ready").unwrap();
    child
}

/// Lets the children that wait for the signal go on.
pub fn signal_children(cluster: &Spawned) {
    std::fs::write(cluster.scratch().join("cue"), "").unwrap();
}

fn await_signal() {
    println!("ready");
    eventually("the cue", || Path::new("cue").exists().then_some(()));
}

#[test]
#[ignore = "other tests run it, as their child process"]
fn run_role() {
    let Ok(job) = std::env::var(JOB_VARIABLE) else { return };
    let [coordinator, role, key, seed] = Vec::from_iter(job.split(' '))[..] else { panic!("{job}") };
    // Stdin closes when the parent test ends, however it ends, and then this child exits.
    let watch = std::thread::spawn(|| {
        let _ = std::io::stdin().read_to_end(&mut Vec::new());
        std::process::exit(0);
    });
    let mut options = Options::new(coordinator);
    options.timeout = std::time::Duration::from_secs(60);
    let (objects, seed) = (Client::connect(options).unwrap().objects(), seed.parse().unwrap());
    match role {
        "racer" => race(&objects, key, seed),
        "viewer" => view(&objects, key, seed),
        "reader" => read_for_ever(&objects, key),
        "writer" => write_for_ever(&objects, key, seed),
        _ => panic!("{job}"),
    }
    watch.join().unwrap()
}

/// Fills a buffer, waits for the signal, and then tries to be the first to store it under `key`.
fn race(objects: &Objects, key: &str, seed: u64) {
    let mut buffer = objects.alloc(MIB).unwrap();
    buffer.copy_from_slice(&pattern(seed, MIB));
    await_signal();
    println!("{} the race", if buffer.store(key).unwrap() { "won" } else { "lost" });
}

/// Holds a view of the object until the signal, and then checks its bytes.
fn view(objects: &Objects, key: &str, seed: u64) {
    let view = objects.retrieve(key).unwrap().unwrap();
    await_signal();
    assert!(*view == pattern(seed, view.len()));
    println!("intact");
}

/// Reads the object again and again until it is deleted, and checks that its bytes never change.
fn read_for_ever(objects: &Objects, key: &str) {
    let first = objects.retrieve(key).unwrap().unwrap().to_vec();
    println!("ready");
    while let Some(view) = objects.retrieve(key).unwrap() {
        assert!(*view == first);
    }
    println!("intact");
}

/// Stores, retrieves and deletes in a loop. It also holds a buffer that it never stores, so a kill always leaves
/// something to clean up.
fn write_for_ever(objects: &Objects, key: &str, seed: u64) {
    let (_buffer, bytes) = (objects.alloc(MIB).unwrap(), pattern(seed, MIB));
    for round in 0.. {
        objects.store(key, &bytes).unwrap();
        let _view = objects.retrieve(key).unwrap();
        if round == 0 {
            println!("ready");
        }
        objects.delete(key).unwrap();
    }
}
