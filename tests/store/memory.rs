//! Memory comes back, so a pool of twice the live data lasts for ever.

use farleaf::{Client, Durability, FabricKind};
use farleaf_testkit::Setup;

use crate::support::*;

farleaf_testkit::on!([shm, slow_verbs]:
    small_records_run_in_a_pool_of_twice_their_size,
    large_values_run_in_a_pool_of_twice_their_size,
    an_empty_region_goes_back_to_the_pool_and_takes_another_use,
    a_server_that_joins_takes_the_new_nodes,
);

/// Fills and deletes with new keys. The clients take turns, so each reuses what the other freed.
fn fill_and_delete(setup: Setup, rounds: u64, records: u64, value_bytes: usize) {
    let cluster = setup.start();
    let clients = [connect(&cluster), connect(&cluster)];
    let (empty, value) = (used_bytes(&clients[0]), vec![1; value_bytes]);
    for (round, client) in (0..rounds).zip(clients.iter().cycle()) {
        let keys = (round * records..(round + 1) * records).map(ordered_key);
        keys.clone().for_each(|key| client.put(key, &value).unwrap());
        keys.for_each(|key| assert!(client.delete(key).unwrap()));
        assert_eq!(used_bytes(client), empty, "round {round}");
    }
}

fn queue(setup: Setup, records: u64, value_bytes: usize) {
    let cluster = setup.start();
    let (producer, consumer, value) = (connect(&cluster), connect(&cluster), vec![1; value_bytes]);
    for number in 0..records * 6 {
        producer.put(ordered_key(number), &value).unwrap();
        if let Some(oldest) = number.checked_sub(records) {
            assert!(consumer.delete(ordered_key(oldest)).unwrap());
        }
    }
    assert_eq!(sound(&producer).keys, records);
}

fn pool(mebibytes: u64) -> Setup {
    Setup::new(2, Durability::Buffered).memory(mebibytes / 2 * MIB)
}

fn small_records_run_in_a_pool_of_twice_their_size(fabric: FabricKind) {
    let records = 16 * MIB / (24 + 500);
    fill_and_delete(pool(32).on(fabric), 20, records, 500);
    queue(pool(32).on(fabric), records, 500);
}

fn large_values_run_in_a_pool_of_twice_their_size(fabric: FabricKind) {
    fill_and_delete(pool(96).on(fabric), 20, 48 * MIB / 100_000, 100_000);
    queue(pool(96).on(fabric), 48 * MIB / 100_000, 100_000);
}

#[cfg(feature = "verbs")]
#[test]
#[ignore = "needs an RDMA device"]
fn memory_comes_back_on_verbs() {
    fill_and_delete(pool(64).on(FabricKind::Verbs), 2, 300, 1000);
    fill_and_delete(pool(64).on(FabricKind::Verbs), 2, 20, 100_000);
    regions_change_their_use(FabricKind::Verbs, 0);
}

/// `records` of 1,000 bytes first fill the regions with leaves.
fn regions_change_their_use(fabric: FabricKind, records: u64) {
    let mut cluster = Setup::new(1, Durability::Buffered).on(fabric).memory(32 * MIB).start();
    let client = connect(&cluster);
    let regions =
        |client: &Client| client.status().unwrap().memservers[0].figures.as_ref().unwrap().regions_in_use;
    (0..records).for_each(|number| client.put(ordered_key(number), [1; 1000]).unwrap());
    (0..records).for_each(|number| assert!(client.delete(ordered_key(number)).unwrap()));
    eventually("the second region is given back", || regions(&client) == 1);

    let value = pattern(1, 1 << 20);
    client.put("large", &value).unwrap();
    client.flush().unwrap();
    cluster.start_memserver(0).unwrap();
    assert!(client.get("large").unwrap() == Some(value));
    assert_eq!(regions(&client), 2);

    assert!(client.delete("large").unwrap());
    client.vacuum().unwrap();
    assert_eq!(regions(&client), 1);
}

fn an_empty_region_goes_back_to_the_pool_and_takes_another_use(fabric: FabricKind) {
    regions_change_their_use(fabric, 20_000);
}

fn a_server_that_joins_takes_the_new_nodes(fabric: FabricKind) {
    let mut cluster = Setup::new(2, Durability::None).on(fabric).start();
    load(&connect(&cluster), (0..30_000).map(random_key));
    cluster.add_memserver();
    let client = connect(&cluster);
    let before = sound(&client).leaves;
    load(&client, (30_000..36_000).map(random_key));
    let after = sound(&client).leaves;
    assert!(after[2] > 4 * (after[0] + after[1] - before[0] - before[1]), "{before:?} then {after:?}");
}
