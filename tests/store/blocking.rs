//! What the blocking handles add to the client. The examples in their documentation test the rest.

use std::time::Duration;

use farleaf::{Client, Durability, Error, ErrorKind, FabricKind};
use farleaf_testkit::Setup;

#[test]
fn a_warm_get_or_put_does_not_allocate() {
    for fabric in [FabricKind::Shm, FabricKind::Tcp] {
        let cluster = Setup::new(1, Durability::None).on(fabric).start();
        let client = Client::connect(cluster.options()).unwrap();
        let mut value = Vec::new();
        let mut round = || {
            client.put("key", [7; 100]).unwrap();
            client.get_into("key", &mut value).unwrap().unwrap();
        };
        (0..100).for_each(|_| round());
        assert_eq!(allocation_counter::measure(|| (0..100).for_each(|_| round())).count_total, 0, "{fabric}");
    }
}

#[test]
fn an_iterator_ends_after_its_error() {
    let cluster = Setup::new(1, Durability::None).start();
    let client = Client::connect(cluster.options()).unwrap();
    let bucket = client.create_bucket("gone").unwrap();
    client.drop_bucket("gone").unwrap();
    let kinds: Vec<_> = bucket.range(..).take(3).map(|pair| pair.unwrap_err().kind()).collect();
    assert_eq!(kinds, [ErrorKind::NoSuchBucket]);
}

/// An error type that keeps nothing of what it was made from.
#[derive(Debug, PartialEq)]
struct Opaque;

impl From<Error> for Opaque {
    fn from(_: Error) -> Self {
        Self
    }
}

#[test]
fn an_error_that_torn_reads_led_to_is_not_returned() {
    let cluster = Setup::new(1, Durability::None).start();
    let client = Client::connect(cluster.options()).unwrap();
    let mut attempts = 0;
    let outcome = client.try_transact(|transaction| {
        attempts += 1;
        let first = transaction.get(&client, "first")?;
        client.put_many(&[("first", "1"), ("second", "1")])?;
        if first == transaction.get(&client, "second")? { Ok(()) } else { Err(Opaque) }
    });
    assert_eq!((outcome, attempts), (Ok(()), 2));
}

#[test]
fn a_retryable_error_is_retried_whatever_it_was_turned_into() {
    let mut cluster = Setup::new(1, Durability::Sync).start();
    let mut options = cluster.options();
    options.timeout = Duration::from_secs(2);
    let client = Client::connect(options).unwrap();
    cluster.stop_memserver(0);
    // The read of the first attempt fails. A second attempt shows that the failure was seen through `Opaque`.
    let mut attempts = 0;
    let outcome = client.try_transact(|transaction| {
        attempts += 1;
        if attempts == 1 {
            transaction.get(&client, "key")?;
        }
        Ok::<_, Opaque>(())
    });
    assert_eq!((outcome, attempts), (Ok(()), 2));
}
