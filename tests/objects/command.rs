//! The `farleaf object` command.

use std::fs::File;

use farleaf::{FabricKind, OBJECT_BYTES_MAX};

use crate::processes::setup;
use crate::support::*;

#[test]
fn the_command_puts_gets_and_deletes_and_its_status_tells_what_happened() {
    let cluster = setup(FabricKind::Shm).start();
    let run = |arguments: &str| {
        let output =
            cluster.command().current_dir(cluster.scratch()).args(arguments.split(' ')).output().unwrap();
        (output.status.code().unwrap(), output.stdout, String::from_utf8(output.stderr).unwrap())
    };
    let fails = |arguments, status, complaint| {
        let (code, output, errors) = run(arguments);
        assert!(
            code == status && output.is_empty() && errors.contains(complaint),
            "{arguments}: {code} {errors}"
        );
    };
    let used_bytes = || {
        let status: serde_json::Value = serde_json::from_slice(&run("status --json").1).unwrap();
        status["memservers"][0]["used_bytes"].as_u64().unwrap() as usize
    };
    let (bytes, empty, quiet) = (pattern(1, MIB), used_bytes(), (0, Vec::new(), String::new()));
    std::fs::write(cluster.scratch().join("block"), &bytes).unwrap();
    File::create(cluster.scratch().join("huge")).unwrap().set_len(OBJECT_BYTES_MAX as u64 + 1).unwrap();

    assert_eq!(run("object put key --file block"), quiet);
    fails("object put key --file -", 1, "exists already");
    assert_eq!(used_bytes(), empty + MIB);
    assert!(run("object get key --timeout 60s") == (0, bytes, String::new()));
    fails("get key", 1, "no key");
    assert_eq!(run("object del key"), quiet);
    eventually("the reader's pin to go", || (used_bytes() == empty).then_some(()));
    fails("object get key", 1, "no object \"key\"");
    fails("object del key", 1, "no object \"key\"");

    assert_eq!(run("object put -1 --file -"), quiet);
    assert_eq!(run("object get -1"), quiet);
    fails("object put key --file huge", 2, "limit of 1");
    fails("object put key --file absent", 2, "cannot open absent");
}
