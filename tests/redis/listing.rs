//! Keys in order: `RANGE`, `KEYS`, `SCAN` and `RANDOMKEY`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use farleaf::nonblocking::block_on;
use farleaf::{Durability, Meter};
use farleaf_resp::Config;
use farleaf_testkit::{Setup, eventually};

use crate::support::{RedisServer, serve};

#[test]
fn range_gives_strings_in_order() {
    let (_cluster, server) = serve(|_| {});
    let mut client = server.connect();
    client.run(["MSET c 3 a 1 d 4 b 2", "HSET bb field value"]);
    for (arguments, expected) in [
        ("- +", "a 1 b 2 c 3 d 4"),
        ("[b (d", "b 2 c 3"),
        ("(b [d", "c 3 d 4"),
        ("[b + LIMIT 2", "b 2 c 3"),
        ("[c - REV LIMIT 2", "c 3 b 2"),
        ("- + LIMIT 0", ""),
        ("[d [a", ""),
        ("+ +", ""),
        ("- -", ""),
    ] {
        assert_eq!(client.ask(&format!("RANGE {arguments}")).texts().join(" "), expected, "for {arguments}");
    }
    client.expect("RANGE a b", "-ERR min or max not valid string range item");
    client.expect("RANGE - + LIMIT", "-ERR syntax error");
    let replies = client.pipeline(["MULTI", "DEL a", "SET aa 5", "RANGE - [b", "EXEC"]);
    assert_eq!(replies[4].list()[2].texts(), ["aa", "5", "b", "2"]);
}

#[test]
fn a_prefix_costs_the_same_among_many_keys_as_among_few() {
    let (cluster, meter) = (Setup::new(2, Durability::None).start(), Arc::new(Meter::default()));
    let (library, server) =
        (cluster.connect(), RedisServer::start(cluster.connect().metered(meter.clone()), Config::default()));
    let mut client = server.connect();
    client.run((0..10).map(|index| format!("SET middle:{index} v")));
    for keys in [0..1000, 1000..100_000] {
        let pairs: Vec<_> =
            keys.map(|index| (format!("{}:{index:06}", ["low", "top"][index % 2]), "v")).collect();
        block_on(library.put_many(&pairs)).unwrap();
        // The first read brings the cache up to date, and is not measured.
        client.ask("KEYS middle:*");
        for command in ["KEYS middle:*", "SCAN 0 MATCH middle:*"] {
            let (before, reply) = (meter.cost(), client.ask(command));
            assert_eq!(format!("{reply:?}").matches("middle:").count(), 10);
            // Two leaves at most, each read twice, and one read of the collector's.
            let bytes = meter.cost().bytes - before.bytes;
            assert!((1..=6 * 8192).contains(&bytes), "{command} read {bytes} bytes");
        }
    }
}

#[test]
fn a_scan_goes_on_through_any_server_and_misses_nothing() {
    let (cluster, first) = serve(|_| {});
    let second = RedisServer::start(cluster.connect(), Config::default());
    let mut clients = [first.connect(), second.connect()];
    let names: Vec<_> = (0..300).map(|index| format!("{index:03}{}", "x".repeat(index * 3))).collect();
    clients[0].run(names.iter().map(|name| format!("SET {name} v")));
    clients[0].run(names.iter().map(|name| format!("HSET hash {name}{name} v")));
    for (scan, width) in [("SCAN", 1), ("HSCAN hash", 2)] {
        let (mut cursor, mut found) = (0, Vec::new());
        for step in 0.. {
            let reply = clients[step % 2].ask(&format!("{scan} {cursor} COUNT 7 MATCH [0-9]*"));
            cursor = reply.list()[0].number();
            found.extend(reply.list()[1].texts().into_iter().step_by(width));
            assert!(cursor < 1 << 53 && reply.list()[1].list().len() <= 7 * width);
            if cursor == 0 {
                break;
            }
            clients[0].run([format!("SET -{step} behind"), format!("HSET hash -{step} behind")]);
        }
        assert!(found == names.iter().map(|name| name.repeat(width)).collect::<Vec<_>>());
    }
}

#[test]
fn an_unknown_cursor_is_an_error() {
    let (_cluster, server) = serve(|_| {});
    let mut client = server.connect();
    client.run(["MSET a 1 b 2 c 3", "HSET hash f v"]);
    let cursor = client.ask("SCAN 0 COUNT 1").list()[0].number();
    assert_eq!(client.ask("SCAN 0 COUNT 1").list()[0].number(), cursor);
    client.expect(&format!("SCAN {cursor}"), r#"*[$"0", *[$"b", $"c", $"hash"]]"#);
    client.expect("SCAN 12345", "-ERR invalid cursor");
    client.expect(&format!("HSCAN hash {cursor}"), "-ERR invalid cursor");
    client.run(["SELECT 1"]);
    client.expect(&format!("SCAN {cursor}"), "-ERR invalid cursor");
}

#[test]
fn cursors_expire() {
    let life = Duration::from_millis(100);
    let (_cluster, server) = serve(|config| config.cursor_life = life);
    let mut client = server.connect();
    client.run(["MSET a 1 b 2 c 3"]);
    let asked = Instant::now();
    let cursor = client.ask("SCAN 0 COUNT 1").list()[0].number();
    let refusal = eventually("the cursor to expire", || {
        let reply = client.ask(&format!("SCAN {cursor}"));
        assert!(reply.is_error() || reply.list()[1].texts() == ["b", "c"], "{reply:?}");
        reply.is_error().then_some(reply)
    });
    assert!(refusal.text().starts_with("ERR invalid cursor: it has expired"), "{refusal:?}");
    assert!(asked.elapsed() >= life, "the cursor lasted {:?}", asked.elapsed());
}

#[test]
fn randomkey_can_give_any_key() {
    let (_cluster, server) = serve(|_| {});
    let mut client = server.connect();
    let keys: BTreeSet<_> =
        (0..80).map(|index| format!("user:{index}")).chain(["user:".into(), "z".into()]).collect();
    client.run(keys.iter().map(|key| format!("SET {key} v")));
    let mut seen = BTreeSet::new();
    eventually("every key to come up", || {
        seen.extend(client.pipeline(["RANDOMKEY"; 500]).iter().map(|reply| reply.text()));
        assert!(seen.is_subset(&keys));
        (seen == keys).then_some(())
    });
}
