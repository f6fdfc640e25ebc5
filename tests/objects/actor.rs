//! Clients in processes of their own, which a test can kill or freeze. Each is this binary, run again.

use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use farleaf::{Client, Objects, Options};
use farleaf_testkit::{Child, Spawned};

use crate::support::*;

const SCRIPT: &str = "OBJECTS_TEST_SCRIPT";

/// Starts a process that plays `part` with `key`. `seed` tells it from the others.
pub fn spawn(cluster: &Spawned, part: &str, key: &str, seed: u64) -> Child {
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    let mut command = Spawned::bare_command(std::env::current_exe().unwrap());
    command.args(["--exact", "actor::play", "--ignored", "--nocapture"]);
    command.env(SCRIPT, format!("{} {part} {key} {seed}", cluster.options().coordinator));
    command.current_dir(cluster.scratch());
    let log = format!("actor-{}.log", STARTED.fetch_add(1, Ordering::Relaxed));
    let mut child = Child::spawn(&mut command, &cluster.scratch().join(log));
    child.await_output("ready").unwrap();
    child
}

/// Lets the actors that wait for it go on.
pub fn give_cue(cluster: &Spawned) {
    std::fs::write(cluster.scratch().join("cue"), "").unwrap();
}

fn await_cue() {
    println!("ready");
    eventually("the cue", || Path::new("cue").exists().then_some(()));
}

#[test]
#[ignore = "other tests run it, as their child process"]
fn play() {
    let Ok(script) = std::env::var(SCRIPT) else { return };
    let [coordinator, part, key, seed] = Vec::from_iter(script.split(' '))[..] else { panic!("{script}") };
    // The input ends when the test does, however that comes about.
    let watch = std::thread::spawn(|| {
        let _ = std::io::stdin().read_to_end(&mut Vec::new());
        std::process::exit(0);
    });
    let mut options = Options::new(coordinator);
    options.timeout = std::time::Duration::from_secs(60);
    let (objects, seed) = (Client::connect(options).unwrap().objects(), seed.parse().unwrap());
    match part {
        "racer" => race(&objects, key, seed),
        "viewer" => view(&objects, key, seed),
        "reader" => read_for_ever(&objects, key),
        "writer" => write_for_ever(&objects, key, seed),
        _ => panic!("{script}"),
    }
    watch.join().unwrap()
}

/// Has all its bytes in place before it learns whether it is the first.
fn race(objects: &Objects, key: &str, seed: u64) {
    let mut buffer = objects.alloc(MIB).unwrap();
    buffer.copy_from_slice(&pattern(seed, MIB));
    await_cue();
    println!("{} the race", if buffer.store(key).unwrap() { "won" } else { "lost" });
}

fn view(objects: &Objects, key: &str, seed: u64) {
    let view = objects.retrieve(key).unwrap().unwrap();
    await_cue();
    assert!(*view == pattern(seed, view.len()));
    println!("intact");
}

/// Until the object is deleted.
fn read_for_ever(objects: &Objects, key: &str) {
    let first = objects.retrieve(key).unwrap().unwrap().to_vec();
    println!("ready");
    while let Some(view) = objects.retrieve(key).unwrap() {
        assert!(*view == first);
    }
    println!("intact");
}

/// Always has a buffer that it never stores, and a view.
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
