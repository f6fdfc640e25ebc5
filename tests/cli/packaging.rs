//! The systemd units and the settings file that the tarball ships.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use farleaf::FabricKind;
use farleaf_testkit::{Child, Role};

use crate::support::{connect, setup};

const SHARED_SETTINGS: &str = include_str!("../../packaging/farleaf.env");
const COORDINATOR: &str = include_str!("../../packaging/systemd/farleaf-coordinator.service");
const MEMSERVER: &str = include_str!("../../packaging/systemd/farleaf-memserver.service");
const COMPUTE: &str = include_str!("../../packaging/systemd/farleaf-compute.service");

/// The `NAME=VALUE` lines of a unit's section or of a settings file.
fn assignments(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once('='))
}

fn section<'a>(unit: &'a str, name: &str) -> Vec<(&'a str, &'a str)> {
    let (_, rest) = unit.split_once(&format!("[{name}]\n")).unwrap();
    assignments(rest.split("\n[").next().unwrap()).collect()
}

/// The variables that systemd gives the service. Those from files override those in the unit.
fn environment(unit: &str) -> BTreeMap<&str, &str> {
    let in_unit = section(unit, "Service").into_iter().filter(|(name, _)| *name == "Environment");
    in_unit.flat_map(|(_, value)| assignments(value)).chain(assignments(SHARED_SETTINGS)).collect()
}

#[test]
fn systemd_never_stops_restarting_a_server_that_fails() {
    for unit in [COORDINATOR, MEMSERVER, COMPUTE] {
        assert!(section(unit, "Service").contains(&("Restart", "on-failure")), "{unit}");
        // systemd ignores this setting in any other section.
        assert!(section(unit, "Unit").contains(&("StartLimitIntervalSec", "0")), "{unit}");
    }
}

#[test]
fn only_the_coordinator_is_given_a_fabric() {
    let fabrics = [COORDINATOR, MEMSERVER, COMPUTE].map(|unit| environment(unit).remove("FARLEAF_FABRIC"));
    assert_eq!(fabrics, [Some("tcp"), None, None]);
}

#[test]
fn a_compute_process_uses_the_fabric_of_the_cluster_or_warns() {
    let cluster = setup().servers(1).on(FabricKind::Shm).start();
    let client = connect(cluster.options());
    // Only clients on `tcp` make a memory server execute verbs.
    let verbs_executed = || client.status().unwrap().memservers[0].figures.as_ref().unwrap().verbs_executed;
    let port = farleaf_common::net::Reservation::new(0).unwrap();
    let log_after_a_write = |fabric: Option<&str>| {
        let mut command = cluster.command();
        command.args(["compute", "--http=127.0.0.1:0", &format!("--listen={}", port.address())]);
        command.arg(format!("--coordinator={}", cluster.address(Role::Coordinator)));
        command.envs(fabric.map(|fabric| ("FARLEAF_FABRIC", fabric)));
        let mut compute = Child::spawn(&mut command, &cluster.scratch().join("compute.log"));
        compute.await_output("\"started\"").unwrap();
        let (mut stream, mut reply) = (TcpStream::connect(port.address()).unwrap(), [0; 5]);
        stream.write_all(b"SET k v\r\n").and_then(|()| stream.read_exact(&mut reply)).unwrap();
        assert_eq!(&reply, b"+OK\r\n");
        assert!(compute.terminate().success());
        compute.log()
    };
    let log = log_after_a_write(environment(COMPUTE).remove("FARLEAF_FABRIC"));
    assert!(verbs_executed() == 0 && !log.contains("FARLEAF_FABRIC"), "{log}");
    let log = log_after_a_write(Some("tcp"));
    assert!(verbs_executed() > 0 && log.contains("FARLEAF_FABRIC"), "{log}");
}
