//! Deadlines, through Redis and in the library.

use std::sync::Arc;
use std::time::SystemTime;

use farleaf::nonblocking::{Client, block_on};
use farleaf::{Attributes, Durability, Item, Meter};
use farleaf_resp::Config;
use farleaf_testkit::{Role, Setup, eventually};

use crate::client::Redis;
use crate::support::{RedisServer, serve, spawned, used_bytes};

#[test]
fn an_expired_key_is_gone_for_every_command() {
    let (cluster, server) = serve(|config| config.small_elements_max = 1);
    let mut client = server.connect();
    client.run(["SET string 5 PX 30", "HSET hash a 1 b 2", "PEXPIRE hash 30"]);
    eventually("the deadline", || (client.ask("EXISTS string hash").number() == 0).then_some(()));
    assert_eq!(block_on(cluster.connect().get("string")).unwrap(), None);
    for (command, reply) in [
        ("KEYS *", "*[]"),
        ("RANGE - +", "*[]"),
        ("DBSIZE", ":0"),
        ("RANDOMKEY", "$-1"),
        ("PERSIST string", ":0"),
        ("INCR string", ":1"),
        ("TTL string", ":-1"),
        ("HSET hash c 3 d 4", ":2"),
        ("HKEYS hash", r#"*[$"c", $"d"]"#),
    ] {
        client.expect(command, reply);
    }
}

#[test]
fn deadlines_survive_a_restart_of_everything() {
    let mut cluster = spawned(1).start();
    let mut client = Redis::connect(&cluster.address(Role::Compute(0)));
    client.run(["SET late v PXAT 99999999999123", "SET soon v PX 300"]);
    cluster.restart_all();
    let mut client = Redis::connect(&cluster.address(Role::Compute(0)));
    client.expect("PEXPIRETIME late", ":99999999999123");
    eventually("the deadline", || (client.ask("EXISTS soon").number() == 0).then_some(()));
}

#[test]
fn memory_comes_back_without_vacuum_after_the_writer_has_gone() {
    let cluster = Setup::new(2, Durability::Buffered).start();
    let mut options = cluster.options();
    options.sweeps = false;
    let observer = block_on(Client::connect(options.clone())).unwrap();
    let bucket = block_on(observer.create_bucket("sessions")).unwrap();
    block_on(bucket.put("kept", "v")).unwrap();
    let empty_bytes = used_bytes(&observer);

    let writer = block_on(Client::connect(options)).unwrap();
    let (sessions, now_ms) =
        (block_on(writer.bucket("sessions")).unwrap(), SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis());
    for index in 0..5000 {
        let value = vec![0; if index % 100 == 0 { 100_000 } else { 200 }];
        let item = Item { value: &value[..], attributes: Attributes::new(0, Some(now_ms as u64 + 200)) };
        block_on(sessions.put_item(index.to_string(), item)).unwrap();
    }
    block_on(writer.close()).unwrap();
    assert!(used_bytes(&observer) > empty_bytes + 6_000_000);

    // One client at a time frees expired keys. When it leaves, the next one must take over.
    let first = cluster.connect();
    eventually("the sweep to start", || (used_bytes(&observer) < empty_bytes + 6_000_000).then_some(()));
    block_on(first.close()).unwrap();
    let item = Item { value: &[0; 1_000_000][..], attributes: Attributes::new(0, Some(1)) };
    block_on(observer.put_item("late", item)).unwrap();
    let _second = cluster.connect();
    eventually("the memory", || (used_bytes(&observer) < empty_bytes + 100_000).then_some(()));
    assert_eq!(block_on(bucket.range(..).collect()).unwrap(), [(b"kept".to_vec(), b"v".to_vec())]);
    block_on(observer.check()).unwrap();
}

#[test]
fn commands_that_do_not_need_a_large_value_do_not_move_it() {
    let (cluster, meter) = (Setup::new(1, Durability::None).start(), Arc::new(Meter::default()));
    let server = RedisServer::start(cluster.connect().metered(meter.clone()), Config::default());
    let (mut client, value) = (server.connect(), "x".repeat(4 << 20));
    client.run([format!("SET large {value}")]);
    let before = meter.cost().bytes;
    client.run([
        "EXPIRE large 1000",
        "TTL large",
        "PERSIST large",
        "STRLEN large",
        "TYPE large",
        "EXISTS large none",
    ]);
    client.run(["KEYS *", "SCAN 0", "DBSIZE", "RANDOMKEY", "SET large v NX", "WATCH large", "MULTI", "EXEC"]);
    assert!(meter.cost().bytes - before < 1 << 20);
    assert!(client.ask("GET large").text() == value);
}
