//! Buckets are independent of each other, survive restarts, and are unreadable as soon as they are dropped.

use farleaf::{Durability, ErrorKind, FabricKind};
use farleaf_testkit::Setup;

use crate::support::*;

farleaf_testkit::on!([shm, slow_verbs]: a_thousand_buckets_are_independent_and_outlast_restarts);

fn a_thousand_buckets_are_independent_and_outlast_restarts(fabric: FabricKind) {
    let mut cluster = Setup::new(2, Durability::Buffered).on(fabric).start();
    let client = connect(&cluster);
    let (empty, names) =
        (used_bytes(&client), Vec::from_iter((0..1000).map(|number| format!("bucket {number:04}"))));
    names.iter().for_each(|name| client.create_bucket(name).unwrap().put("key", name).unwrap());
    client.flush().unwrap();
    cluster.start_coordinator().unwrap();
    (0..2).for_each(|server| cluster.start_memserver(server).unwrap());

    assert_eq!(client.bucket_names().unwrap(), names);
    assert!(
        names.iter().all(|name| client.bucket(name).unwrap().get("key").unwrap().unwrap() == name.as_bytes())
    );
    assert_eq!(client.get("key").unwrap(), None);
    assert_eq!(assert_consistent(&client).keys, 1000);
    names.iter().for_each(|name| client.drop_bucket(name).unwrap());
    assert_eq!(used_bytes(&client), empty);
}

#[test]
fn names_are_checked() {
    let cluster = Setup::new(1, Durability::None).start();
    let client = connect(&cluster);
    for name in ["", "two\nlines", &"n".repeat(256)] {
        assert_eq!(client.create_bucket(name).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(client.bucket("é").unwrap_err().kind(), ErrorKind::NoSuchBucket);
    assert_eq!(client.drop_bucket("é").unwrap_err().kind(), ErrorKind::NoSuchBucket);
    client.create_bucket("é").unwrap();
    assert_eq!(client.create_bucket("é").unwrap_err().kind(), ErrorKind::AlreadyExists);
}

fn drop_beside_a_writer(fabric: FabricKind, records: u64) {
    let cluster = Setup::new(3, Durability::Buffered).on(fabric).memory(32 * MIB).tiny().start();
    let (owner, other) = (connect(&cluster), connect(&cluster));
    let empty = used_bytes(&owner);
    owner.create_bucket("doomed").unwrap();
    let (warm, key) =
        (other.bucket("doomed").unwrap(), |number: u64| farleaf_layout::mix(number).to_be_bytes());
    (0..records).for_each(|number| warm.put(key(number), pattern(number, number as usize % 100)).unwrap());

    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (records..).find_map(|number| warm.put(key(number), "").err()).unwrap());
        owner.drop_bucket("doomed").unwrap();
        for number in 0..records {
            assert_eq!(warm.get(key(number)).unwrap_err().kind(), ErrorKind::NoSuchBucket);
        }
        assert_eq!(writer.join().unwrap().kind(), ErrorKind::NoSuchBucket);
    });
    eventually("its large values are freed", || used_bytes(&owner) == empty);

    owner.create_bucket("doomed").unwrap().put("new", "life").unwrap();
    assert_eq!(warm.range(..).next().unwrap().unwrap_err().kind(), ErrorKind::NoSuchBucket);
}

#[test]
fn a_dropped_bucket_is_unreadable_at_once_even_with_a_warm_cache() {
    drop_beside_a_writer(FabricKind::Shm, 1000);
}

#[cfg(feature = "verbs")]
#[test]
#[ignore = "needs an RDMA device"]
fn a_dropped_bucket_is_unreadable_on_verbs() {
    drop_beside_a_writer(FabricKind::Verbs, 100);
}
