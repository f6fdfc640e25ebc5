//! Values that are too large for a leaf, and are stored in extents.

use farleaf::{Durability, ErrorKind, FabricKind};
use farleaf_testkit::Setup;

use crate::support::*;

farleaf_testkit::on!([shm, slow_verbs]:
    the_largest_value_spans_servers,
    one_byte_over_the_limit_is_refused_before_anything_is_allocated,
    a_value_too_large_for_the_cluster_leaves_its_memory_free,
    large_values_survive_a_restart_of_everything,
);

fn round_trip(setup: Setup, sizes: &[usize]) {
    let cluster = setup.start();
    let (writer, reader) = (connect(&cluster), connect(&cluster));
    let empty = used_bytes(&writer);
    for &size in sizes {
        let value = pattern(size as u64, size);
        writer.put("key", &value).unwrap();
        assert!(reader.get("key").unwrap().is_some_and(|found| found == value), "{size} bytes");
        assert!((size as u64..=size as u64 + 4096).contains(&(used_bytes(&writer) - empty)) || size <= 1024);
    }
    assert!(writer.delete("key").unwrap());
    assert_eq!(used_bytes(&writer), empty);
}

const EDGES: [usize; 7] = [0, 1023, 1024, 1025, (256 << 10) + 1, (16 << 20) + 1, 1];

#[test]
fn sizes_at_every_edge_round_trip() {
    round_trip(Setup::new(2, Durability::Sync), &EDGES);
    round_trip(Setup::new(2, Durability::None).on(FabricKind::Tcp), &EDGES);
}

#[cfg(feature = "verbs")]
#[test]
#[ignore = "needs an RDMA device"]
fn sizes_at_every_edge_round_trip_on_verbs() {
    round_trip(Setup::new(2, Durability::Sync).on(FabricKind::Verbs).memory(48 * MIB), &EDGES);
}

fn the_largest_value_spans_servers(fabric: FabricKind) {
    round_trip(Setup::new(3, Durability::Buffered).on(fabric), &[512 << 20]);
}

fn one_byte_over_the_limit_is_refused_before_anything_is_allocated(fabric: FabricKind) {
    let cluster = Setup::new(1, Durability::None).on(fabric).start();
    let (client, value) = (cluster.connect(), vec![0; (512 << 20) + 1]);
    // A thread's first operation allocates its counters, in a table whose size depends on how many threads there are.
    farleaf::nonblocking::block_on(client.get("key")).unwrap();
    let allocated = allocation_counter::measure(|| {
        assert_eq!(
            farleaf::nonblocking::block_on(client.put("key", &value)).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    });
    assert!(allocated.bytes_total < 4096, "{allocated:?}");
}

fn a_value_too_large_for_the_cluster_leaves_its_memory_free(fabric: FabricKind) {
    let cluster = Setup::new(2, Durability::None).on(fabric).memory(48 * MIB).start();
    let (first, second) = (connect(&cluster), connect(&cluster));
    assert_eq!(first.put("key", vec![1; 100 << 20]).unwrap_err().kind(), ErrorKind::Full);
    eventually("its leases are back", || second.put("key", vec![2; 60 << 20]).is_ok());
}

fn large_values_survive_a_restart_of_everything(fabric: FabricKind) {
    let mut cluster = Setup::new(2, Durability::Sync).on(fabric).start();
    let client = connect(&cluster);
    let value = |number| pattern(number, 1025 + 100_003 * number as usize);
    (0..30).for_each(|number| client.put(random_key(number), value(number)).unwrap());
    cluster.start_coordinator().unwrap();
    (0..2).for_each(|server| cluster.start_memserver(server).unwrap());
    assert!((0..30).all(|number| client.get(random_key(number)).unwrap() == Some(value(number))));
    assert_eq!(assert_consistent(&client).pieces, 30);
}
