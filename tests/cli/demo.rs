//! `farleaf demo`: it runs on every fabric, and leaves no process or file behind.

use std::path::Path;
use std::process::Command;

use farleaf_testkit::{Child, Spawned};

use crate::run::{Run, assert_has};
use crate::support::FARLEAF;

fn demo(temporary: &Path, flags: &str) -> Command {
    let mut command = Spawned::bare_command(FARLEAF);
    command.arg("demo").args(flags.split_whitespace()).env("TMPDIR", temporary);
    command
}

/// Asserts that the demo left no file and no process. Its servers can be recognised by `temporary` in their
/// command lines.
fn assert_all_gone(temporary: &Path) {
    assert_eq!(temporary.read_dir().unwrap().count(), 0);
    for process in Path::new("/proc").read_dir().unwrap().flatten() {
        let line = std::fs::read_to_string(process.path().join("cmdline")).unwrap_or_default();
        assert!(!line.contains(temporary.to_str().unwrap()), "{line} still runs");
    }
}

fn passes(flags: &str, heading: &str) {
    let temporary = tempfile::tempdir().unwrap();
    let report = demo(temporary.path(), flags).args(["--seconds", "1"]).text();
    assert_has(&report, &[heading, "\nA  ", "\nB  ", "\nC  ", "\nD  ", "\nE  ", "\nF  ", "check passed"]);
    assert_all_gone(temporary.path());
}

#[test]
fn on_shm() {
    passes("", "memory servers 2, fabric shm, durability buffered");
}

#[test]
fn on_tcp() {
    passes("--fabric tcp --memservers 3 --durability sync", "memory servers 3, fabric tcp, durability sync");
}

#[test]
#[cfg(feature = "verbs")]
#[ignore = "needs an RDMA device"]
fn on_verbs() {
    passes("--fabric verbs", "memory servers 2, fabric verbs");
}

#[test]
fn it_cleans_up_when_it_is_interrupted_or_cannot_start() {
    let (temporary, logs) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut child = Child::spawn(&mut demo(temporary.path(), "--seconds 10"), &logs.path().join("demo"));
    child.await_output("memory servers 2").unwrap();
    assert_eq!(child.terminate().code(), Some(3));
    assert_all_gone(temporary.path());

    demo(temporary.path(), "--memservers 0").fails(2, &["memory servers, not 0"]);
    demo(temporary.path(), "--fabric verbs --rdma-device none").fails(3, &["RDMA", "shm or tcp"]);
    assert_all_gone(temporary.path());
}
