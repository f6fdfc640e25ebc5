//! Tests that need a network of their own: default ports, addresses beyond loopback, and several hosts.
//!
//! Each script runs in new user, network, mount and process namespaces. So it cannot reach the host's
//! network, and every process that it starts ends with it.

use std::path::Path;

use farleaf_testkit::{Child, Spawned};

use crate::support::FARLEAF;

fn run(script: &str) {
    let (folder, root) = (tempfile::tempdir().unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")));
    let binaries = Path::new(FARLEAF).parent().unwrap().display();
    let path =
        format!("{binaries}:{}/scripts:{}:/usr/sbin:/sbin", root.display(), std::env::var("PATH").unwrap());
    let mut command = Spawned::bare_command("unshare");
    command.args([
        "--map-root-user",
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
        "bash",
    ]);
    command.arg(root.join("tests/cli/namespaces").join(script)).current_dir(folder.path()).env("PATH", path);
    assert!(Child::spawn(&mut command, &folder.path().join("log")).wait().success());
}

#[test]
fn the_launch_script_runs_a_cluster_on_three_hosts() {
    run("launch.sh");
}

#[test]
fn no_read_is_stale_after_a_server_restarts_with_a_private_dev_shm() {
    run("private_dev_shm.sh");
}

#[test]
fn the_defaults_find_each_other() {
    run("defaults.sh");
}

#[test]
fn only_a_port_with_a_secret_faces_the_network() {
    run("addresses.sh");
}
