//! Many clients, large values, and clients that misbehave.

use std::io::{ErrorKind, Write};
use std::time::{Duration, Instant};

use farleaf::Durability;
use farleaf_testkit::{Role, eventually};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::client::{Redis, Reply, encode, encode_words};
use crate::support::{heap_mib, serve, spawned};

const COMPUTE: Role = Role::Compute(0);

#[test]
fn five_thousand_connections_are_served() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let mut cluster = spawned(1).compute_flag("--max-connections", 5000).start();
    let connect = |_| {
        let mut client = Redis::connect(&cluster.address(COMPUTE));
        client.expect("PING", "+PONG");
        client
    };
    let mut clients: Vec<_> = (0..5000).map(connect).collect();
    clients.iter_mut().for_each(|client| client.send(&encode_words("INCR counter")).unwrap());
    let mut counts: Vec<_> = clients.iter_mut().map(|client| client.receive().unwrap().number()).collect();
    counts.sort_unstable();
    assert!(counts.into_iter().eq(1..=5000));
    assert_eq!(
        Redis::connect(&cluster.address(COMPUTE)).receive().unwrap().text(),
        "ERR max number of clients reached"
    );
    assert!(heap_mib(&mut cluster) < 200);
}

#[test]
fn a_value_of_64_mib_works_and_its_buffers_are_freed() {
    let mut cluster = spawned(1).start();
    let (mut client, mut value) = (Redis::connect(&cluster.address(COMPUTE)), vec![0; 64 << 20]);
    fastrand::Rng::with_seed(1).fill(&mut value);
    assert_eq!(client.call(&[&b"SET"[..], b"large", &value]).text(), "OK");
    client.expect("EXPIRE large 1000", ":1");
    client.expect("STRLEN large", ":67108864");
    assert!(client.ask("GET large").bytes() == value);
    client.expect("PING", "+PONG");
    assert!(heap_mib(&mut cluster) < 50);
}

#[test]
fn bad_clients_cost_bounded_memory_and_harm_nobody() {
    let mut cluster = spawned(1).durability(Durability::None).start();
    let address = cluster.address(COMPUTE);
    let mut other_client = Redis::connect(&address);
    other_client.run([format!("SET value {}", "x".repeat(1 << 20))]);
    let before_mib = heap_mib(&mut cluster);

    let mut non_reader = Redis::connect(&address);
    non_reader.0.get_ref().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let gets = encode_words("GET value").repeat(40_000);
    let error =
        (0..400).find_map(|_| non_reader.send(&gets).err()).expect("the server took 400 MB of requests");
    assert_eq!(error.kind(), ErrorKind::WouldBlock, "the server must stop reading, and not hang up");

    let mut slow_sender = Redis::connect(&address);
    slow_sender.send(b"*1000000\r\n$536870912\r\nonly this").unwrap();

    for (start, error) in [
        (&b"*2\r\n$3\r\nGET\r\n$4294967296\r\n"[..], "invalid bulk length"),
        (b"", "too big inline request"),
        (b"*", "too big mbulk count string"),
        (b"*1\r\n$", "too big bulk count string"),
    ] {
        let mut client = Redis::connect(&address);
        let _ = client.send(&[start, &[b'1'; 70_000]].concat());
        assert_eq!(client.receive().unwrap().text(), format!("ERR Protocol error: {error}"));
        assert!(client.is_closed());
    }
    for seed in 0..50 {
        let mut noise = vec![0; 100_000];
        fastrand::Rng::with_seed(seed).fill(&mut noise);
        let _ = Redis::connect(&address).0.get_mut().write_all(&noise);
    }
    other_client.expect("INCR counter", ":1");
    let grown_mib = heap_mib(&mut cluster).saturating_sub(before_mib);
    assert!(grown_mib < 120, "the server grew by {grown_mib} MiB");
    drop((non_reader, slow_sender));
    eventually("them to be gone", || {
        (other_client.ask("CLIENT LIST").text().lines().count() == 1).then_some(())
    });
}

#[test]
fn a_client_that_neither_reads_nor_can_write_is_disconnected() {
    let stall_max = Duration::from_millis(100);
    let (_cluster, server) = serve(|config| {
        (config.reply_backlog_bytes, config.request_backlog_bytes) = (1 << 16, 1 << 16);
        config.stall_max = stall_max;
    });
    let (mut client, echo) = (server.connect(), encode(&["ECHO", &"x".repeat(1 << 20)]));
    let begun = Instant::now();
    client.0.get_ref().set_write_timeout(Some(Duration::from_secs(60))).unwrap();
    let error = (0..200).find_map(|_| client.send(&echo).err()).expect("the server took 200 MB of requests");
    assert!(matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe), "{error}");
    assert!(begun.elapsed() >= stall_max);
}

#[test]
fn a_clients_bytes_cannot_break_out_of_a_line() {
    let (_cluster, server) = serve(|_| {});
    let (mut client, text) = (server.connect(), "x\r\n+OK\r\n");
    for (args, error) in [
        (&[text][..], "ERR unknown command 'x  +OK  '"),
        (&["NOPE", text], "ERR unknown command 'NOPE', with args beginning with: 'x  +OK  '"),
        (&["CLIENT", text], "ERR unknown subcommand 'x  +OK  '"),
        (&["CLIENT", "SETNAME", text], "ERR Client names cannot contain spaces, newlines"),
        (&["CLIENT", "SETINFO", text, "v"], "ERR Unrecognized option 'x  +OK  '"),
        (&["CLIENT", "SETINFO", "lib-name", text], "ERR lib-name cannot contain spaces, newlines"),
        (&["CLIENT", "LIST", "TYPE", text], "ERR Unknown client type 'x  +OK  '"),
        (&["HELLO", "3", text], "ERR Syntax error in HELLO option 'x  +OK  '"),
        (&["EXPIRE", "key", "1", text], "ERR Unsupported option x  +OK  "),
    ] {
        let reply = client.call(args);
        assert!(reply.is_error() && reply.text().starts_with(error), "{reply:?}");
        assert_eq!(client.ask("PING"), Reply::Line('+', b"PONG".to_vec()));
    }
}

#[test]
fn what_is_past_a_limit_or_unsupported_is_refused_and_changes_nothing() {
    let (_cluster, server) = serve(|_| {});
    let (mut client, long) = (server.connect(), "k".repeat(1025));
    client.expect(&format!("SET {} v", &long[1..]), "+OK");
    client.expect(&format!("MSET a 1 {long} 2"), "-ERR the key has 1025 bytes, and the limit is 1024");
    let replies = client.pipeline(["MULTI", "SET a 1", &format!("GET {long}"), "EXEC"]);
    assert!(replies[3].text().starts_with("EXECABORT"));
    let fields: String = (0..100_001).map(|field| format!(" {field} v")).collect();
    client.expect(&format!("HSET a{fields}"), "-ERR a transaction can read 100000 keys");
    client.expect(&format!("KEYS {}", "*".repeat(5000)), "-ERR a pattern can have 4096 bytes");
    client.expect(&format!("KEYS {}x", "*k".repeat(1000)), "*[]");
    client.expect("LPUSH a 1", "-ERR unknown command 'LPUSH'");
    client.expect("CONFIG SET save 1", "-ERR unknown subcommand 'SET'");
    client.expect("EXISTS a", ":0");
}
