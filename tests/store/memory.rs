//! Freed memory is reused, so a cluster with twice the memory of its live data never fills up.

use std::ops::Range;

use farleaf::nonblocking::{self, block_on};
use farleaf::{Client, Durability, FabricKind};
use farleaf_testkit::Setup;
use futures_util::future::try_join_all;

use crate::support::*;

farleaf_testkit::on!([shm, slow_verbs]:
    small_records_run_in_a_pool_of_twice_their_size,
    large_values_run_in_a_pool_of_twice_their_size,
    an_empty_region_goes_back_to_the_pool_and_takes_another_use,
    a_server_that_joins_takes_the_new_nodes,
);

#[derive(Clone, Copy)]
struct Load {
    records: u64,
    value_bytes: usize,
    in_flight: u64,
}

impl Load {
    fn batches(self, numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let end = numbers.end;
        numbers.step_by(self.in_flight as usize).map(move |start| start..end.min(start + self.in_flight))
    }

    fn put(self, client: &nonblocking::Client, numbers: Range<u64>) {
        let value = vec![1; self.value_bytes];
        for batch in self.batches(numbers) {
            block_on(try_join_all(batch.map(|number| client.put(ordered_key(number), &value)))).unwrap();
        }
    }

    fn delete(self, client: &nonblocking::Client, numbers: Range<u64>) {
        for batch in self.batches(numbers) {
            let existed = block_on(try_join_all(batch.map(|number| client.delete(ordered_key(number)))));
            assert!(!existed.unwrap().contains(&false));
        }
    }
}

/// Inserts and deletes a new set of keys in each round. Two clients take turns, so each reuses what the other
/// freed.
fn fill_and_delete(setup: Setup, rounds: u64, load: Load) {
    let cluster = setup.start();
    let clients = [cluster.connect(), cluster.connect()];
    let used_bytes = |client: &nonblocking::Client| used_bytes(&client.clone().into());
    let empty = used_bytes(&clients[0]);
    for (round, client) in (0..rounds).zip(clients.iter().cycle()) {
        let numbers = round * load.records..(round + 1) * load.records;
        load.put(client, numbers.clone());
        load.delete(client, numbers);
        assert_eq!(used_bytes(client), empty, "round {round}");
    }
}

/// Uses the tree as a queue: one client appends while another deletes the oldest keys.
fn queue(setup: Setup, load: Load) {
    let cluster = setup.start();
    let (producer, consumer) = (cluster.connect(), cluster.connect());
    load.put(&producer, 0..load.records);
    for oldest in load.batches(0..load.records * 5) {
        load.put(&producer, oldest.start + load.records..oldest.end + load.records);
        load.delete(&consumer, oldest);
    }
    assert_eq!(assert_consistent(&producer.into()).keys, load.records);
}

fn pool(mebibytes: u64) -> Setup {
    Setup::new(2, Durability::Buffered).memory(mebibytes / 2 * MIB)
}

fn small_records_run_in_a_pool_of_twice_their_size(fabric: FabricKind) {
    // One at a time, these 1.6 M calls are too slow for an emulated guest.
    let widths: &[u64] = if fabric == FabricKind::Verbs { &[64] } else { &[1, 64] };
    for &in_flight in widths {
        let load = Load { records: 16 * MIB / (24 + 500), value_bytes: 500, in_flight };
        fill_and_delete(pool(32).on(fabric), 20, load);
        queue(pool(32).on(fabric), load);
    }
}

fn large_values_run_in_a_pool_of_twice_their_size(fabric: FabricKind) {
    let load = Load { records: 48 * MIB / 100_000, value_bytes: 100_000, in_flight: 1 };
    fill_and_delete(pool(96).on(fabric), 20, load);
    queue(pool(96).on(fabric), load);
}

#[cfg(feature = "verbs")]
#[test]
#[ignore = "needs an RDMA device"]
fn memory_comes_back_on_verbs() {
    for (records, value_bytes) in [(300, 1000), (20, 100_000)] {
        fill_and_delete(pool(64).on(FabricKind::Verbs), 2, Load { records, value_bytes, in_flight: 1 });
    }
    regions_change_their_use(FabricKind::Verbs, 0);
}

/// Checks that a region goes from holding leaves to holding a large value, and is then given back. It is first
/// filled with `records` of 1,000 bytes.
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
    let before = assert_consistent(&client).leaves;
    load(&client, (30_000..36_000).map(random_key));
    let after = assert_consistent(&client).leaves;
    assert!(after[2] > 4 * (after[0] + after[1] - before[0] - before[1]), "{before:?} then {after:?}");
}
