//! How Redis's data looks to the library, and what becomes of large collections.

use std::sync::Arc;
use std::time::Duration;

use farleaf::nonblocking::block_on;
use farleaf::{Durability, ErrorKind, KeyRange, Meter};
use farleaf_compute::engine::{Bucket, PageRequest};
use farleaf_resp::Config;
use farleaf_testkit::{Setup, eventually};

use crate::client::{Redis, Reply};
use crate::support::{RedisServer, hidden_bucket, serve};

fn fill_hash(client: &mut Redis, key: &str, fields: usize) {
    client.run([format!("HSET {key}{}", (0..fields).map(|field| format!(" {field} v")).collect::<String>())]);
}

fn rows(bucket: &Bucket) -> usize {
    let request =
        PageRequest { range: (..).into(), is_reverse: false, rows_max: usize::MAX, with_values: false };
    block_on(bucket.page(request, |_| Ok(()))).unwrap().rows.len()
}

#[test]
fn strings_are_shared_with_the_library() {
    let (cluster, server) = serve(|_| {});
    let (library, mut client, bytes) = (cluster.connect(), server.connect(), (0..=255).collect::<Vec<u8>>());
    client.call(&[b"SET", &bytes[..], &bytes]);
    assert_eq!(block_on(library.get(&bytes)).unwrap(), Some(bytes));
    block_on(library.put("n", "41")).unwrap();
    client.expect("INCR n", ":42");
    client.run(["SELECT 3", "SET n three"]);
    assert_eq!(block_on(block_on(library.bucket("redis-3")).unwrap().get("n")).unwrap().unwrap(), b"three");
    assert_eq!(block_on(library.get("n")).unwrap().unwrap(), b"42");
    block_on(library.drop_bucket("redis-3")).unwrap();
    client.expect("INCR n", ":1");
}

#[test]
fn the_library_does_not_mistake_a_collection_for_a_string() {
    let (cluster, server) = serve(|_| {});
    server.connect().run(["HSET hash f v", "ZADD set 1 m", "SET string v"]);
    let library = cluster.connect();
    let blocking = farleaf::Client::from(library.clone());
    let (snapshot, mut transaction) = (block_on(library.snapshot()).unwrap(), library.transaction());
    for error in [
        block_on(library.get("hash")).unwrap_err(),
        block_on(library.get_many(&["string", "hash"])).unwrap_err(),
        block_on(library.update("hash", |old| old.map(<[u8]>::to_vec))).unwrap_err(),
        block_on(library.compare_and_swap("hash", Some(b"v"), None)).unwrap_err(),
        block_on(snapshot.get(&library, "hash")).unwrap_err(),
        block_on(transaction.get(&library, "hash")).unwrap_err(),
        blocking.transaction().get(&blocking, "hash").unwrap_err(),
        blocking.snapshot().unwrap().get(&blocking, "hash").unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains("holds a Redis hash"), "{error}");
    }
    assert!(!block_on(library.insert("hash", "v")).unwrap());
    let strings = [(b"string".to_vec(), b"v".to_vec())];
    assert_eq!(block_on(library.range(..).limit(1).collect()).unwrap(), strings);
    assert_eq!(block_on(transaction.range(&library, KeyRange::default(), 1)).unwrap(), strings);
}

#[test]
fn one_change_to_a_large_collection_moves_few_bytes() {
    let (cluster, meter) = (Setup::new(2, Durability::None).start(), Arc::new(Meter::default()));
    let server = RedisServer::start(cluster.connect().metered(meter.clone()), Config::default());
    let mut client = server.connect();
    client.run((0..20).map(|part| {
        format!(
            "ZADD set{}",
            (part * 1000..(part + 1) * 1000).map(|n| format!(" {n} {n:050}")).collect::<String>()
        )
    }));
    // The members alone are a megabyte.
    for (command, reply) in [
        ("ZADD set 777.5 new", ":1"),
        ("ZRANGEBYSCORE set (777 +inf LIMIT 0 1", r#"*[$"new"]"#),
        ("ZADD set 1e9 new", ":0"),
        ("ZRANGE set -1 -1", r#"*[$"new"]"#),
        ("ZREM set new", ":1"),
        ("ZCARD set", ":20000"),
    ] {
        let before = meter.cost().bytes;
        client.expect(command, reply);
        assert!(meter.cost().bytes - before < 200_000, "{command} moved {}", meter.cost().bytes - before);
    }
    client.expect(&format!("ZRANK set {:050}", 12_345), ":12345");
}

#[test]
fn elements_are_freed_however_their_key_went() {
    let (cluster, first) = serve(|config| config.collect_interval = Duration::from_secs(3600));
    let (library, mut client) = (cluster.connect(), first.connect());
    let hidden = hidden_bucket(&library).unwrap();
    for database in ["SELECT 2", "SELECT 1"] {
        client.run([database]);
        fill_hash(&mut client, "key", 200);
    }
    client.run(["FLUSHDB", "SELECT 0"]);
    for key in ["deleted", "overwritten", "expired", "replaced", "library-put", "library-delete", "moved"] {
        fill_hash(&mut client, key, 200);
    }
    client.run([
        "DEL deleted",
        "SET overwritten v",
        "PEXPIRE expired 1",
        "RENAME moved replaced",
        "COPY replaced copy DB 4",
    ]);
    block_on(library.put("library-put", "v")).unwrap();
    block_on(library.delete("library-delete")).unwrap();
    block_on(library.drop_bucket("redis-2")).unwrap();
    drop((client, first));

    // This server saw none of those commands, so it has to find the dead collections by itself.
    let second = RedisServer::start(cluster.connect(), Config::default());
    eventually("the garbage to go", || (rows(&hidden) == 2 * 201).then_some(()));
    let mut client = second.connect();
    assert_eq!(client.ask("HGETALL replaced").list().len(), 400);
    client.run(["SELECT 4"]);
    assert_eq!(client.ask("HGETALL copy").list().len(), 400);
    client.run(["FLUSHALL"]);
    eventually("the rest to go", || (rows(&hidden) == 0).then_some(()));
}

#[test]
fn collectors_spare_a_collection_that_keeps_moving() {
    let mut config = Config::default();
    (config.small_elements_max, config.collect_interval) = (2, Duration::from_millis(1));
    let cluster = Setup::new(2, Durability::None).start();
    let servers = [(); 2].map(|()| RedisServer::start(cluster.connect(), config.clone()));
    let mut client = servers[0].connect();
    fill_hash(&mut client, "a", 5);
    for round in 0..1000 {
        client.run(["RENAME a b", "COPY b c REPLACE", &format!("HSET b 0 {round}"), "RENAME b a"]);
    }
    assert_eq!(client.ask("HVALS a").texts(), ["999", "v", "v", "v", "v"]);
    let hidden = hidden_bucket(&cluster.connect()).unwrap();
    eventually("the copies to go", || (rows(&hidden) == 2 * 6).then_some(()));
}

#[test]
fn a_lost_memory_server_gives_an_error_and_then_service_resumes() {
    let mut cluster = Setup::new(1, Durability::Sync).start();
    let mut options = cluster.options();
    options.timeout = Duration::from_secs(2);
    let library =
        eventually("a client", || block_on(farleaf::nonblocking::Client::connect(options.clone())).ok());
    eventually("the hidden bucket", || hidden_bucket(&library).ok());
    let server = RedisServer::start(library, Config::default());
    let mut client = server.connect();
    eventually("a write", || (!server.connect().ask("SET n 1").is_error()).then_some(()));
    cluster.stop_memserver(0);
    let refusal = eventually("the loss to show", || Some(client.ask("GET n")).filter(Reply::is_error));
    assert!(refusal.text().starts_with("TRYAGAIN"), "{refusal:?}");
    client.expect("INCR n", "-TRYAGAIN");
    client.expect("PING", "+PONG");
    cluster.start_memserver(0).unwrap();
    assert_eq!(
        eventually("the server", || Some(client.ask("GET n")).filter(|reply| !reply.is_error())).number(),
        1
    );
}
