//! The memory of the compute process: what connections keep, and the budget that they share.

use std::time::Duration;

use farleaf::{Durability, FabricKind};
use farleaf_resp::Config;
use farleaf_testkit::{Role, Setup, Spawned, eventually};

use crate::client::{Redis, encode, encode_words};
use crate::support::{RedisServer, heap_mib, serve, spawned, status_mib};

const COMPUTE: Role = Role::Compute(0);

fn start() -> (Spawned, Redis) {
    let cluster = spawned(1).servers(1).durability(Durability::None).start();
    let client = Redis::connect(&cluster.address(COMPUTE));
    (cluster, client)
}

fn with_budget(fabric: FabricKind, size: &str) -> Spawned {
    spawned(1)
        .servers(1)
        .on(fabric)
        .durability(Durability::None)
        .compute_flag("--connection-memory", size)
        .start()
}

/// The most that the compute process has ever had resident.
fn peak_mib(cluster: &mut Spawned) -> u64 {
    status_mib(cluster, "VmHWM:")
}

fn memory_figure(client: &mut Redis, name: &str) -> usize {
    let info = client.ask("INFO memory").text();
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().parse().unwrap()
}

#[test]
fn a_pipelined_multi_queues_only_its_own_commands() {
    let (mut cluster, mut client) = start();
    client.run([format!("SET large {}", "x".repeat(200_000))]);
    let before_mib = heap_mib(&mut cluster);
    let sets = (0..20_000).map(|index| format!("SET k{} v", index % 100));
    client.run(["MULTI".to_owned()].into_iter().chain(sets));
    let grown_mib = heap_mib(&mut cluster).saturating_sub(before_mib);
    assert!(grown_mib < 20, "the server grew by {grown_mib} MiB");
    assert_eq!(client.ask("EXEC").list().len(), 20_000);
    client.expect("DBSIZE", ":101");
}

#[test]
fn idle_connections_give_their_buffers_back() {
    let (mut cluster, mut client) = start();
    let value = "x".repeat(200_000);
    client.run([format!("SET large {value}")]);
    let before_mib = heap_mib(&mut cluster);
    let read_once = |_| {
        let mut client = Redis::connect(&cluster.address(COMPUTE));
        assert!(client.ask("GET large").text() == value && client.call(&["ECHO", &value]).text() == value);
        client
    };
    // Their buffers would be over 300 MiB.
    let _idle: Vec<_> = (0..500).map(read_once).collect();
    let grown_mib = heap_mib(&mut cluster).saturating_sub(before_mib);
    assert!(grown_mib < 80, "the server grew by {grown_mib} MiB");
    eventually("the spare buffers to go", || {
        (memory_figure(&mut client, "farleaf_connection_bytes") == 0).then_some(())
    });
}

#[test]
fn many_lcs_at_once_stay_within_the_budget() {
    let mut cluster = with_budget(FabricKind::Shm, "32MiB");
    let mut clients: Vec<_> = (0..16).map(|_| Redis::connect(&cluster.address(COMPUTE))).collect();
    clients[0].run([format!("MSET a {} b {}", "ab".repeat(5500), "ba".repeat(5500))]);
    let before_mib = peak_mib(&mut cluster);
    clients.iter_mut().for_each(|client| client.send(&encode_words("LCS a b LEN")).unwrap());
    assert!(clients.iter_mut().all(|client| client.receive().unwrap().number() == 10_999));
    // Each has a table of 15 MiB.
    let grown_mib = peak_mib(&mut cluster) - before_mib;
    assert!(grown_mib < 100, "the server grew by {grown_mib} MiB");
}

#[test]
fn clients_that_do_not_read_share_one_budget() {
    let mut cluster = with_budget(FabricKind::Shm, "16MiB");
    let mut other_client = Redis::connect(&cluster.address(COMPUTE));
    other_client.run([format!("SET value {}", "x".repeat(1 << 20))]);
    let before_mib = heap_mib(&mut cluster);
    // Each would fill a backlog of 16 MiB.
    let mut clients: Vec<_> = (0..20).map(|_| Redis::connect(&cluster.address(COMPUTE))).collect();
    clients.iter_mut().for_each(|client| client.send(&encode_words("GET value").repeat(30)).unwrap());
    eventually("the budget to run out", || {
        (memory_figure(&mut other_client, "farleaf_memory_waiters") >= 10).then_some(())
    });
    other_client.expect("INCR counter", ":1");
    let grown_mib = heap_mib(&mut cluster).saturating_sub(before_mib);
    assert!(grown_mib < 100, "the server grew by {grown_mib} MiB");
}

/// Over a network the reads overlap, so each has to reserve its memory before it fetches the value.
#[test]
fn many_gets_of_a_large_value_stay_within_the_budget() {
    let (mut cluster, value) = (with_budget(FabricKind::Tcp, "8MiB"), "x".repeat(8 << 20));
    let mut clients: Vec<_> = (0..24).map(|_| Redis::connect(&cluster.address(COMPUTE))).collect();
    clients[0].run([&format!("SET large {value}"), "GET large"]);
    let before_mib = peak_mib(&mut cluster);
    clients.iter_mut().for_each(|client| client.send(&encode_words("GET large")).unwrap());
    std::thread::scope(|scope| {
        for client in &mut clients {
            scope.spawn(|| assert!(client.receive().unwrap().bytes() == value.as_bytes()));
        }
    });
    let grown_mib = peak_mib(&mut cluster) - before_mib;
    assert!(grown_mib < 80, "the server grew by {grown_mib} MiB");
}

/// With no budget at all, every large command has to wait for its turn with the overdraft.
#[test]
fn commands_that_are_larger_than_the_budget_all_finish_and_take_effect_once() {
    for (fabric, memory_bytes) in [(FabricKind::Shm, 256 << 10), (FabricKind::Tcp, 0)] {
        let (cluster, mut config) = (Setup::new(1, Durability::None).on(fabric).start(), Config::default());
        (config.memory_bytes, config.hold_max) = (memory_bytes, Duration::from_secs(3600));
        let (server, value) = (RedisServer::start(cluster.connect(), config), "x".repeat(300_000));
        std::thread::scope(|scope| {
            for index in 0..6 {
                let (mut client, value) = (server.connect(), &value);
                scope.spawn(move || {
                    for round in 1..=3 {
                        client.run([format!("APPEND own:{index} {value}"), format!("APPEND shared {value}")]);
                        assert_eq!(
                            client.ask(&format!("GET own:{index}")).bytes().len(),
                            round * value.len()
                        );
                        let set = format!("HSET hash {index}:{round} {value}");
                        let replies = client.pipeline(["MULTI", "INCR execs", &set, "HVALS hash", "EXEC"]);
                        let results = replies[4].list();
                        assert_eq!(results[2].list().len() as i64, results[0].number());
                    }
                });
            }
        });
        let mut client = server.connect();
        client.expect("STRLEN shared", &format!(":{}", 18 * value.len()));
        client.expect("GET execs", r#"$"18""#);
        // These take more than one page, in either direction.
        let (up, down) = (client.ask("RANGE - +"), client.ask("RANGE + - REV"));
        assert!(up.list().len() == 16 && up.list().chunks(2).eq(down.list().chunks(2).rev()));
        eventually("all loans to be repaid", || {
            (memory_figure(&mut client, "farleaf_connection_bytes") == 0).then_some(())
        });
    }
}

#[test]
fn a_client_that_sits_on_memory_is_disconnected_only_when_another_needs_it() {
    let hold_max = Duration::from_millis(50);
    let (_cluster, server) = serve(|config| (config.memory_bytes, config.hold_max) = (0, hold_max));
    let (mut idle, value) = (server.connect(), "x".repeat(100_000));
    idle.run(["MULTI".to_owned(), format!("SET lost {value}")]);
    std::thread::sleep(4 * hold_max);
    idle.expect("PING", "+QUEUED");

    let mut other = server.connect();
    other.send(&encode(&["SET", "kept", &value])).unwrap();
    assert_eq!(other.receive().unwrap().text(), "OK");
    assert!(idle.is_closed());
    other.expect("KEYS *", r#"*[$"kept"]"#);
}

#[test]
fn a_flushall_that_has_to_wait_for_memory_leaves_its_client_in_the_same_database() {
    let hold_max = Duration::from_secs(3600);
    let (_cluster, server) = serve(|config| (config.memory_bytes, config.hold_max) = (0, hold_max));
    let [mut holder, mut flusher, mut observer] = [(); 3].map(|()| server.connect());
    flusher.run((0..1000).map(|index| format!("SET key:{index} v")).chain(["SELECT 3".to_owned()]));
    holder.run(["MULTI".to_owned(), format!("SET large {}", "x".repeat(100_000))]);
    flusher.send(&encode_words("FLUSHALL")).unwrap();
    eventually("the flush to wait", || {
        (memory_figure(&mut observer, "farleaf_memory_waiters") == 1).then_some(())
    });
    holder.expect("DISCARD", "+OK");
    assert_eq!(flusher.receive().unwrap().text(), "OK");
    flusher.run(["SET after flush"]);
    observer.expect("DBSIZE", ":0");
    observer.run(["SELECT 3"]);
    observer.expect("GET after", r#"$"flush""#);
}

#[test]
fn a_client_that_always_has_requests_in_flight_lets_another_borrow() {
    const WINDOW: usize = 64;
    let hold_max = Duration::from_secs(3600);
    let (_cluster, server) = serve(|config| (config.memory_bytes, config.hold_max) = (0, hold_max));
    let ([mut streaming, mut other], value) = ([(); 2].map(|()| server.connect()), "x".repeat(1 << 20));
    streaming.run([format!("SET large {value}")]);
    streaming.send(&encode_words("GET large").repeat(WINDOW)).unwrap();
    assert_eq!(streaming.receive().unwrap().bytes().len(), value.len());
    std::thread::scope(|scope| {
        let borrowing = scope.spawn(|| other.ask("GET large").bytes().len());
        let mut replies = 0;
        while !borrowing.is_finished() && replies < 2000 {
            streaming.send(&encode_words("GET large")).unwrap();
            assert_eq!(streaming.receive().unwrap().bytes().len(), value.len());
            replies += 1;
        }
        let was_served = borrowing.is_finished();
        drop(streaming);
        assert_eq!(borrowing.join().unwrap(), value.len());
        assert!(was_served, "it was served only once the other client had gone");
    });
}
