//! A cluster on a host whose RDMA devices change under it.
//!
//! The test makes two soft-RoCE devices of its own, which needs root. They have IPv6 addresses only, so that tests
//! that run at the same time go on preferring the IPv4 device that `scripts/setup-rxe` makes.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use farleaf::{Durability, FabricKind};
use farleaf_testkit::{Child, Role, Spawned, eventually};

use crate::support::{get, setup};

const SERVER: Role = Role::Memserver(0);
const COMPUTE: Role = Role::Compute(0);

fn command(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

#[track_caller]
fn run(line: &str) {
    assert!(command(line).status().unwrap().success(), "{line}");
}

/// A dummy interface, with a soft-RoCE device of the same name.
struct Network(&'static str);

impl Network {
    fn new(name: &'static str, address: &str) -> Self {
        run(&format!("ip link add {name} up type dummy"));
        let network = Self(name);
        run(&format!("ip address add {address}/64 dev {name} nodad"));
        run(&format!("rdma link add {name} type rxe netdev {name}"));
        network
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        let _ = command(&format!("ip link delete {}", self.0)).status();
    }
}

/// Sends a command to the compute process, and returns a function that waits for the first line of the reply.
fn send(cluster: &Spawned, line: &str) -> impl FnOnce() -> String + use<> {
    let mut stream = TcpStream::connect(cluster.address(COMPUTE)).unwrap();
    stream.write_all(format!("{line}\r\n").as_bytes()).unwrap();
    || BufReader::new(stream).lines().next().unwrap().unwrap()
}

/// Kills the compute process and starts another, which must connect afresh and find the key.
fn assert_a_new_client_is_served(cluster: &mut Spawned) {
    cluster.restart(COMPUTE);
    assert_eq!(send(cluster, "STRLEN key")(), ":5");
}

fn await_readiness(cluster: &Spawned, role: Role, status: u16, text: &str) {
    eventually(&format!("{status} {text:?} from {role:?}"), || {
        Some(get(&cluster.http(role), "/ready")).filter(|got| got.0 == status && got.1.contains(text))
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn verbs_follows_routes_and_outlives_new_addresses_link_flaps_and_device_removal() {
    let _networks = [Network::new("farleaf1", "2001:db8:1::1"), Network::new("farleaf2", "2001:db8:2::1")];
    let setup = setup().servers(1).computes(1).on(FabricKind::Verbs).durability(Durability::None);
    let setup = setup.memserver_flag("--memory", "32MiB").memserver_flag("--max-clients", 4);
    let mut cluster = setup.memserver_flag("--rdma-device", "farleaf2").start();
    // The compute process has three devices, is told of none, and reaches the server over loopback.
    assert_eq!(send(&cluster, "SET key value")(), "+OK");

    // The new address is added first, so that it gets another GID index.
    run("ip address add 2001:db8:3::1/64 dev farleaf2 nodad");
    run("ip address delete 2001:db8:2::1/64 dev farleaf2");
    assert_a_new_client_is_served(&mut cluster);

    run("ip link set farleaf2 down");
    for role in [SERVER, COMPUTE] {
        await_readiness(&cluster, role, 503, "farleaf2 port 1 is down");
    }
    run("ip link set farleaf2 up");
    await_readiness(&cluster, SERVER, 503, "has lost its address 2001:db8:3::1");
    run("ip address add 2001:db8:4::1/64 dev farleaf2 nodad");
    await_readiness(&cluster, SERVER, 200, "");
    assert_eq!(send(&cluster, "STRLEN key")(), ":5");

    // With some kernels the removal waits until both processes have let go of the device.
    let mut removal =
        Child::spawn(&mut command("rdma link delete farleaf2"), &cluster.scratch().join("rdma.log"));
    await_readiness(&cluster, SERVER, 503, "farleaf2 has been reset or removed");
    let reply = send(&cluster, "STRLEN key");
    assert!(removal.wait().success());
    run("rdma link add farleaf2 type rxe netdev farleaf2");
    assert_eq!(reply(), ":5");
    for role in [SERVER, COMPUTE] {
        await_readiness(&cluster, role, 200, "");
    }
}
