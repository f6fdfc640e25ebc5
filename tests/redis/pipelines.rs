//! What a pipeline shares, and what it must not reorder.

use farleaf::nonblocking::{Client, block_on};
use farleaf::{Durability, FabricKind};
use farleaf_resp::{Config, Server};
use farleaf_testkit::{Role, Setup, eventually};

use crate::client::{Redis, encode_words};
use crate::support::{RedisServer, runtime, serve, spawned};

fn syncs(client: &Client) -> u64 {
    block_on(client.status())
        .unwrap()
        .memservers
        .into_iter()
        .map(|server| server.figures.unwrap().syncs)
        .sum()
}

#[test]
fn a_pipeline_shares_syncs_and_its_replies_survive_a_crash() {
    let mut setup = Setup::new(1, Durability::Sync);
    setup.settings.flush_interval = std::time::Duration::from_secs(60);
    let mut cluster = setup.start();
    let library = cluster.connect();
    let server = RedisServer::start(library.clone(), Config::default());
    let (mut client, before) = (server.connect(), syncs(&library));
    client.run((0..200).flat_map(|index| [format!("SET {} {index}", index % 50), "INCR counter".to_owned()]));
    let used = syncs(&library) - before;
    assert!(used < 40, "400 writes took {used} syncs");
    client.expect("INCR counter", ":201");
    cluster.start_memserver(0).unwrap();
    client.expect("MGET counter 49", r#"*[$"201", $"199"]"#);
}

#[test]
fn others_see_a_pipeline_take_effect_in_order() {
    for fabric in [FabricKind::Shm, FabricKind::Tcp] {
        let cluster = spawned(2).on(fabric).start();
        let [mut writer, mut reader] =
            [0, 1].map(|index| Redis::connect(&cluster.address(Role::Compute(index))));
        writer.run((0..2000).map(|index| format!("SET {}:{index} {:0100}", index % 8, 0)));
        writer.run((0..8).map(|key| format!("SET {key} 0")));
        // The order shows only in a read that falls in the middle of a round, so this goes on until one has.
        let mut steps = 8..2408;
        eventually("a read in the middle of a round", || {
            let sets: Vec<_> = steps.clone().map(|step| format!("SET {} {}", step % 8, step / 8)).collect();
            steps = steps.end..steps.end + 2400;
            std::thread::scope(|scope| {
                let (writing, mut has_overlapped) = (scope.spawn(|| writer.run(sets)), false);
                while !writing.is_finished() {
                    // Each round writes keys 0 to 7, and they are read from 7 to 0. So the values cannot go down.
                    let replies = reader.pipeline((0..8).rev().map(|key| format!("GET {key}")));
                    assert!(replies.iter().map(|reply| reply.number()).is_sorted(), "{replies:?}");
                    has_overlapped |= replies[0] != replies[7];
                }
                has_overlapped.then_some(())
            })
        });
    }
}

#[test]
fn pipelined_gets_over_a_network_get_the_replies_that_single_ones_do() {
    let cluster = Setup::new(1, Durability::None).on(FabricKind::Tcp).start();
    let server = RedisServer::start(cluster.connect(), Config::default());
    let mut client = server.connect();
    client.run(["SET a 1", "SET b 2", "HSET h f v", &format!("SET large {}", "x".repeat(20_000))]);
    for keys in [["a", "b", "none", "a", "b"], ["a", "b", "h", "a", "b"], ["a", "large", "b", "a", "none"]] {
        let gets = keys.map(|key| format!("GET {key}"));
        let one_by_one: Vec<_> = gets.iter().map(|get| client.ask(get)).collect();
        assert_eq!(client.pipeline(&gets), one_by_one);
    }
    let replies =
        client.pipeline(["GET a", "GET a", "GET a", "GET a", "SET a 3", "GET a", "GET a", "GET a", "GET a"]);
    assert_eq!((replies[3].number(), replies[5].number()), (1, 3));
}

#[test]
fn a_client_may_write_more_than_the_sockets_hold_before_it_reads() {
    let (_cluster, server) = serve(|config| config.reply_backlog_bytes = 1 << 20);
    let echo = format!("ECHO {}", "x".repeat(1000));
    let replies = server.connect().pipeline(std::iter::repeat_n(&echo, 40_000));
    assert!(replies.iter().all(|reply| reply.bytes().len() == 1000));
}

#[test]
fn a_client_that_has_closed_its_side_still_gets_its_replies() {
    let (_cluster, server) = serve(|_| {});
    let mut client = server.connect();
    client.send(&encode_words("INCR n").repeat(5000)).unwrap();
    client.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert!(std::iter::from_fn(|| client.receive().ok()).map(|reply| reply.number()).eq(1..=5000));
}

#[test]
fn a_warm_get_or_set_does_not_allocate() {
    const COMMANDS: usize = 20_000;
    let (cluster, runtime) = (Setup::new(1, Durability::None).start(), runtime());
    let server = block_on(Server::open(cluster.connect(), Config::default())).unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (address, (stop, stopped)) =
        (listener.local_addr().unwrap().to_string(), tokio::sync::oneshot::channel::<()>());
    let client = std::thread::spawn(move || {
        let (mut client, _stop) = (Redis::connect(&address), stop);
        (0..COMMANDS / 10).for_each(|_| client.run(["SET key value", "GET key"].repeat(5)));
    });
    let serving = server.serve(listener, Box::pin(async { drop(stopped.await) }));
    let allocations = allocation_counter::measure(|| runtime.block_on(serving)).count_total;
    client.join().unwrap();
    // Fewer than one for each of the 2,000 batches: what is left is setting up, and background work.
    assert!(allocations < 1000, "{COMMANDS} commands made {allocations} allocations");
}
