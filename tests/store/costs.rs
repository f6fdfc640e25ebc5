//! The round trips, verbs and bytes that operations cost, and how evenly their memory is spread. These are counts,
//! so none depends on timing.

use std::sync::Arc;

use farleaf::nonblocking::block_on;
use farleaf::{Client, Durability, FabricKind, Meter};
use farleaf_testkit::Setup;
use futures_util::future::join_all;

use crate::support::*;

farleaf_testkit::on!([shm, slow_verbs]:
    a_million_random_records,
    a_million_ascending_records,
);

const RECORDS: u64 = 1_000_000;

#[derive(Debug)]
struct Mean {
    round_trips: f64,
    verbs: f64,
    bytes: f64,
}

impl Mean {
    fn of(meter: &Meter, count: u64) -> Self {
        let [round_trips, verbs, bytes] = [meter.cost().round_trips, meter.cost().verbs, meter.cost().bytes]
            .map(|total| total as f64 / count as f64);
        Self { round_trips, verbs, bytes }
    }
}

fn mean(client: &Client, count: u64, mut operation: impl FnMut(&Client, u64)) -> Mean {
    let meter = Arc::new(Meter::default());
    let client = client.metered(meter.clone());
    (0..count).for_each(|index| operation(&client, index));
    Mean::of(&meter, count)
}

fn some_key(index: u64) -> Vec<u8> {
    random_key(farleaf_layout::mix(!index) % RECORDS)
}

#[track_caller]
fn assert_even_and_dense(client: &Client) {
    let leaves = assert_consistent(client).leaves;
    let share = leaves.iter().sum::<u64>() as f64 / leaves.len() as f64;
    assert!(leaves.iter().all(|&count| (count as f64 - share).abs() <= 0.15 * share), "{leaves:?}");
    let per_payload_byte = used_bytes(client) as f64 / (RECORDS * 124) as f64;
    println!("leaves {leaves:?}, {per_payload_byte:.2} bytes for each byte of payload");
    assert!(per_payload_byte <= 2.0);
}

fn a_million_random_records(fabric: FabricKind) {
    let cluster = Setup::new(4, Durability::Buffered).on(fabric).start();
    let client = connect(&cluster);
    let empty = used_bytes(&client);

    let insert = mean(&client, RECORDS, |client, index| client.put(random_key(index), [1; 100]).unwrap());
    let get = mean(&client, 20_000, |client, index| assert!(client.get(some_key(index)).unwrap().is_some()));
    let absent = mean(&client, 20_000, |client, index| {
        assert!(client.get(random_key(RECORDS + index)).unwrap().is_none())
    });
    let update = mean(&client, 20_000, |client, index| client.put(some_key(index), [2; 100]).unwrap());
    let scan = mean(&client, 2000, |client, index| {
        assert!(client.range(some_key(index)..).limit(1 + index as usize % 100).count() > 0)
    });
    println!(
        "insert {insert:?}\nget {get:?}\nabsent {absent:?}\nupdate {update:?}\nscan {scan:?}\ncache {}",
        client.cache_bytes()
    );
    assert!(insert.round_trips <= 2.6);
    assert!(get.round_trips <= 1.05 && get.verbs <= 1.05 && get.bytes <= 256.0);
    assert!(absent.round_trips <= 1.05);
    assert!(update.round_trips <= 2.05 && update.bytes <= 1024.0);
    assert!(scan.round_trips <= 1.5);
    assert!(client.cache_bytes() as u64 <= 16 * MIB);

    let tenth = client.cache_bytes() / 10;
    let small_cache = connect_with(&cluster, |options| options.cache_bytes = tenth);
    let get =
        mean(&small_cache, 20_000, |client, index| assert!(client.get(some_key(index)).unwrap().is_some()));
    println!("get with a tenth of the cache {get:?}");
    assert!(get.round_trips <= 2.5 && small_cache.cache_bytes() <= tenth);

    assert_even_and_dense(&client);
    let loaded = used_bytes(&client);
    (0..RECORDS).for_each(|index| assert!(client.delete(random_key(index)).unwrap()));
    println!("used bytes: {empty} empty, {loaded} loaded, {} after deleting", used_bytes(&client));
    assert!(used_bytes(&client) - empty <= (loaded - empty) / 20);
}

fn a_million_ascending_records(fabric: FabricKind) {
    let cluster = Setup::new(4, Durability::None).on(fabric).start();
    let client = connect(&cluster);
    load(&client, (0..RECORDS).map(ordered_key));
    assert_even_and_dense(&client);
}

#[test]
fn many_updates_in_flight_cost_less_than_a_round_trip_each() {
    for fabric in [FabricKind::Shm, FabricKind::Tcp] {
        let cluster = Setup::new(2, Durability::Buffered).on(fabric).start();
        let (client, meter) = (cluster.connect(), Arc::new(Meter::default()));
        load(&client.clone().into(), (0..50_000).map(random_key));
        let client = &client.metered(meter.clone());
        block_on(join_all((0..64).map(|seed| async move {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..200 {
                // Ranks whose logarithm is uniform follow Zipf's law.
                client.put(random_key(50_000f64.powf(random.f64()) as u64 - 1), [2; 100]).await.unwrap();
            }
        })));
        let update = Mean::of(&meter, 64 * 200);
        println!("{fabric}: {update:?}");
        assert!(update.round_trips < 1.0);
    }
}

fn verbs_executed_for_warm_gets(fabric: FabricKind) -> u64 {
    let cluster = Setup::new(2, Durability::Sync).on(fabric).memory(32 * MIB).start();
    let client = connect(&cluster);
    load(&client, (0..500).map(random_key));
    let executed = || {
        client
            .status()
            .unwrap()
            .memservers
            .iter()
            .map(|server| server.figures.as_ref().unwrap().verbs_executed)
            .sum::<u64>()
    };
    let before = executed();
    (0..500).for_each(|index| assert!(client.get(random_key(index)).unwrap().is_some()));
    executed() - before
}

#[test]
fn only_tcp_makes_the_server_execute_a_get() {
    assert_eq!(verbs_executed_for_warm_gets(FabricKind::Shm), 0);
    assert!(verbs_executed_for_warm_gets(FabricKind::Tcp) >= 500);
}

#[cfg(feature = "verbs")]
#[test]
#[ignore = "needs an RDMA device"]
fn a_get_on_verbs_makes_the_server_execute_nothing() {
    assert_eq!(verbs_executed_for_warm_gets(FabricKind::Verbs), 0);
}
