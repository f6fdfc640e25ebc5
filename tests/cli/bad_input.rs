//! Garbage, partial requests and idle connections must neither stop a server nor make its memory grow.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use farleaf::{FabricKind, Token};
use farleaf_common::net::Reservation;
use farleaf_common::{Runtime, System};
use farleaf_testkit::{Role, Spawned, eventually};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::{assert_filled, connect, fill, get, setup};

/// More unauthenticated connections than any port keeps open at once.
const IDLE_CONNECTIONS: usize = 600;
const PARTIAL_REQUESTS: [&[u8]; 5] = [
    b"",
    b"FARLEAF\n\x01\0half a nonce",
    b"GET /metrics HTTP/1.1\r\nX: ",
    b"*2\r\n$3\r\nGET\r\n$500000000\r\nab",
    b"\xff\xff\xff\xff",
];

/// The anonymous resident memory of a process in KiB, and its number of open files.
fn resources_used(pid: u32) -> (u64, usize) {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    (
        line.trim_end_matches("kB").trim().parse().unwrap(),
        std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count(),
    )
}

fn send(port: &str, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(port).unwrap();
    stream.set_write_timeout(Some(Duration::from_millis(20))).unwrap();
    // The server may hang up at any point.
    let _ = stream.write_all(bytes);
    stream
}

/// Sends garbage to each port, and then fills it with idle connections. A real client must be served while
/// those are open.
fn send_bad_input(cluster: &Spawned, ports: &[String], garbage: &[u8]) {
    for port in ports {
        for partial in PARTIAL_REQUESTS.repeat(4) {
            send(port, &[partial, garbage].concat());
        }
        let _idle: Vec<_> = PARTIAL_REQUESTS
            .iter()
            .cycle()
            .take(IDLE_CONNECTIONS)
            .map(|partial| send(port, partial))
            .collect();
        assert_eq!(connect(cluster.options()).get("key-007").unwrap(), Some(vec![7; 100]));
        cluster.roles().into_iter().for_each(|role| assert_eq!(get(&cluster.http(role), "/ready").0, 200));
    }
}

#[test]
fn every_port_survives_garbage_partial_requests_and_idle_connections() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let data = Reservation::new(0).unwrap();
    let setup = setup().servers(1).computes(1).on(FabricKind::Tcp).token("secret");
    let mut cluster = setup.memserver_flag("--data-port", data.address().port()).start();
    fill(&connect(cluster.options()));
    let pids: Vec<_> = cluster.roles().into_iter().map(|role| cluster.process(role).pid()).collect();
    let mut ports = vec![data.address().to_string()];
    ports.extend(cluster.roles().into_iter().flat_map(|role| [cluster.address(role), cluster.http(role)]));
    let (mut random, mut garbage) = (fastrand::Rng::with_seed(1), vec![0; 1 << 20]);
    random.fill(&mut garbage);

    let at_rest: Vec<_> = pids.iter().map(|&pid| resources_used(pid)).collect();
    send_bad_input(&cluster, &ports, &garbage);
    let warm: Vec<_> = pids.iter().map(|&pid| resources_used(pid)).collect();
    (0..2).for_each(|_| send_bad_input(&cluster, &ports, &garbage));
    for ((&pid, (_, files)), (kib, _)) in pids.iter().zip(at_rest).zip(warm) {
        eventually("the abandoned sockets to close", || (resources_used(pid).1 <= files + 2).then_some(()));
        // Each port has been sent 40 MiB since.
        assert!(resources_used(pid).0 < kib + (16 << 10), "{kib} KiB grew to {}", resources_used(pid).0);
    }
    assert_filled(&connect(cluster.options()));
}

#[test]
fn a_malformed_frame_from_a_peer_with_the_token_ends_only_its_own_connection() {
    let cluster = setup().servers(1).start();
    fill(&connect(cluster.options()));
    let system = System::start(Token::default()).unwrap();
    for role in [Role::Coordinator, Role::Memserver(0)] {
        for frame in [&[][..], &[0xff; 3], &[0xff; 100_000]] {
            farleaf::nonblocking::block_on(async {
                let mut channel = system.connect(&cluster.address(role)).await.unwrap();
                channel.outgoing.send(frame.to_vec()).unwrap();
                assert_eq!(channel.incoming.recv().await, None);
            });
        }
    }
    assert_filled(&connect(cluster.options()));
}
