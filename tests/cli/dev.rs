//! `farleaf dev`: it restarts and stops its children, reopens its data, and reports what it cannot mend.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use farleaf::{Client, ErrorKind, Options};
use farleaf_testkit::{Child, Spawned, eventually};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::{FARLEAF, assert_filled, assert_refused, connect, fill, get, is_dead};

fn command(folder: &Path, flags: &[&str]) -> Command {
    let mut command = Spawned::bare_command(FARLEAF);
    command.args(["dev", "--coordinator-port=0", "--dir"]).arg(folder.join("data")).args(flags);
    command.envs([("FARLEAF_PORT", "0"), ("FARLEAF_MEMORY", "64MiB"), ("FARLEAF_LEASE", "10s")]);
    command
}

struct Dev {
    process: Child,
    file: PathBuf,
}

impl Dev {
    fn start(folder: &Path, flags: &[&str]) -> Self {
        let mut process = Child::spawn(&mut command(folder, flags), &folder.join("log"));
        process.await_output("Farleaf is ready").unwrap();
        Self { process, file: folder.join("data/cluster.json") }
    }

    fn cluster(&self) -> Value {
        serde_json::from_slice(&fs::read(&self.file).unwrap()).unwrap()
    }

    fn column(&self, name: &str) -> Vec<Value> {
        self.cluster()["processes"].as_array().unwrap().iter().map(|process| process[name].clone()).collect()
    }

    fn pids(&self) -> Vec<u32> {
        self.column("pid").iter().map(|pid| pid.as_u64().unwrap() as u32).collect()
    }

    fn options(&self) -> Options {
        Options::new(self.cluster()["coordinator"].as_str().unwrap())
    }

    fn signal_child(&self, index: usize, signal: Signal) {
        kill_process(Pid::from_raw(self.pids()[index] as i32).unwrap(), signal).unwrap();
    }

    fn crash_child(&self, index: usize) {
        let old = self.pids()[index];
        self.signal_child(index, Signal::KILL);
        eventually("a restart", || (self.pids()[index] != old).then_some(()));
    }
}

#[test]
fn it_restarts_each_child_in_place_stops_cleanly_and_reopens() {
    let folder = tempfile::tempdir().unwrap();
    let mut dev = Dev::start(folder.path(), &["--memservers=3"]);
    assert_eq!(dev.column("role"), ["coordinator", "memserver", "memserver", "memserver", "compute"]);
    std::net::TcpStream::connect(dev.cluster()["resp"].as_str().unwrap()).unwrap();
    let (client, addresses) = (connect(dev.options()), dev.column("http"));
    fill(&client);
    for (index, http) in addresses.iter().enumerate() {
        dev.crash_child(index);
        assert_eq!(get(http.as_str().unwrap(), "/ready").0, 200);
        assert_filled(&client);
    }
    drop(client);
    assert_refused(&mut command(folder.path(), &[]), 3, &["in use by another process"]);

    let pids = dev.pids();
    dev.process.signal(Signal::INT);
    assert!(dev.process.wait().success());
    assert!(pids.into_iter().all(is_dead) && !dev.file.exists());

    // It asks for two servers, but the data is on three.
    let mut dev = Dev::start(folder.path(), &["--fabric=tcp"]);
    assert_eq!(dev.pids().len(), 5);
    assert_filled(&connect(dev.options()));
    assert!(dev.process.terminate().success());

    assert_refused(&mut command(folder.path(), &["--durability=none"]), 2, &["--durability sync"]);
    assert_refused(&mut command(folder.path(), &["--memory=16MiB"]), 2, &["memserver-", "cannot shrink"]);
    let (data, aside) = (folder.path().join("data"), folder.path().join("aside"));
    for (moved, named) in [
        ("memserver-2/MANIFEST", "memserver-2/MANIFEST"),
        ("coordinator/MANIFEST", "coordinator/MANIFEST"),
        ("coordinator", "coordinator/MANIFEST"),
    ] {
        fs::rename(data.join(moved), &aside).unwrap();
        assert_refused(&mut command(folder.path(), &[]), 3, &[named, "missing"]);
        fs::rename(&aside, data.join(moved)).unwrap();
    }
    fs::remove_dir_all(folder.path().join("data/memserver-1")).unwrap();
    assert_refused(&mut command(folder.path(), &[]), 3, &["memserver-1 is missing"]);
}

#[test]
fn children_do_not_outlive_it() {
    let folder = tempfile::tempdir().unwrap();
    let mut dev = Dev::start(folder.path(), &[]);
    fill(&connect(dev.options()));
    let pids = dev.pids();
    dev.process.kill();
    let mut next = Dev::start(folder.path(), &[]);
    eventually("the end of the orphans", || pids.iter().all(|&pid| is_dead(pid)).then_some(()));
    assert_filled(&connect(next.options()));
    // A frozen child is woken to drain.
    next.signal_child(1, Signal::STOP);
    assert!(next.process.terminate().success());
}

#[test]
fn without_a_disk_a_lost_server_is_reported_and_a_new_run_is_empty() {
    let folder = tempfile::tempdir().unwrap();
    let mut dev = Dev::start(folder.path(), &["--durability=none"]);
    fill(&connect(dev.options()));
    dev.crash_child(0);
    assert_filled(&connect(dev.options()));
    dev.crash_child(1);
    assert_eq!(Client::connect(dev.options()).unwrap_err().kind(), ErrorKind::DataLost);
    let (status, reason) = get(dev.column("http")[1].as_str().unwrap(), "/ready");
    assert!(status == 503 && reason.contains("lost"), "{reason}");
    assert!(dev.process.terminate().success());

    let mut dev = Dev::start(folder.path(), &["--durability=none"]);
    assert_eq!(connect(dev.options()).get("key-000").unwrap(), None);
    assert!(dev.process.terminate().success());
}

#[test]
fn it_gives_up_with_the_error_of_a_child_that_cannot_start_again() {
    let folder = tempfile::tempdir().unwrap();
    let mut dev = Dev::start(folder.path(), &["--fabric=tcp"]);
    let pids = dev.pids();
    fs::write(folder.path().join("data/memserver-0/MANIFEST"), "damaged").unwrap();
    dev.signal_child(1, Signal::KILL);
    assert_eq!(dev.process.wait().code(), Some(3));
    let log = dev.process.log();
    let last = log.lines().last().unwrap();
    assert!(last.starts_with("error: memserver-0: ") && last.contains("memserver-0/MANIFEST"), "{last}");
    assert!(pids.into_iter().all(is_dead));
}

#[test]
fn a_taken_redis_port_is_named() {
    let (folder, taken) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port().to_string();
    assert_refused(&mut command(folder.path(), &["--port", &port]), 3, &[&port, "--port"]);
}
