//! Each error names its cause and its remedy, and leaves the tree unharmed.

use std::time::Duration;

use farleaf::{Client, Durability, Error, ErrorKind, FabricKind};
use farleaf_testkit::Setup;

use crate::support::*;

farleaf_testkit::on!([shm, slow_verbs]: a_full_cluster_serves_reads_and_deletes_and_grows_when_a_server_joins);

#[track_caller]
fn assert_says(error: &Error, kind: ErrorKind, phrases: &[&str]) {
    assert_eq!(error.kind(), kind, "{error}");
    assert!(phrases.iter().all(|phrase| error.to_string().contains(phrase)), "{error}");
}

#[test]
fn a_key_that_is_too_long_is_refused_everywhere() {
    let cluster = Setup::new(1, Durability::None).start();
    let (client, key) = (connect(&cluster), [b'k'; 1025]);
    let errors = [
        client.put(key, "").unwrap_err(),
        client.get(key).unwrap_err(),
        client.delete(key).unwrap_err(),
        client.insert(key, "").unwrap_err(),
        client.get_many(&[key]).unwrap_err(),
        client.put_many(&[(&b"fine"[..], ""), (&key[..], "")]).unwrap_err(),
        client.transaction().put(&client, key, "").unwrap_err(),
        client.snapshot().unwrap().get(&client, key).unwrap_err(),
    ];
    errors.iter().for_each(|error| {
        assert_says(error, ErrorKind::InvalidInput, &["1025 bytes", "limit is 1024", "shorten"])
    });
    client.put(&key[1..], "").unwrap();
    assert_eq!(assert_consistent(&client).keys, 1);
}

fn a_full_cluster_serves_reads_and_deletes_and_grows_when_a_server_joins(fabric: FabricKind) {
    let mut cluster = Setup::new(2, Durability::Buffered).on(fabric).memory(16 * MIB).start();
    let client = connect(&cluster);
    let fill = |from: u64| {
        (from..).find_map(|number| Some((number, client.put(ordered_key(number), [1; 1000]).err()?))).unwrap()
    };
    let (stored, error) = fill(0);
    assert_says(&error, ErrorKind::Full, &["full", "add a memory server", "--memory"]);
    assert!(stored > 20_000, "{stored}");
    assert_eq!(client.put("large", vec![0; 5000]).unwrap_err().kind(), ErrorKind::Full);
    assert_eq!(assert_consistent(&client).keys, stored);
    assert!(client.get(ordered_key(stored - 1)).unwrap().is_some());
    client.put(ordered_key(0), [2; 1000]).unwrap();

    (0..1000).for_each(|number| assert!(client.delete(ordered_key(number)).unwrap()));
    let (refilled, _) = fill(stored);
    assert!(refilled >= stored + 900, "{stored} then {refilled}");

    cluster.add_memserver();
    let (grown, _) = fill(refilled);
    assert!(grown >= refilled + 10_000, "{refilled} then {grown}");
    assert_eq!(assert_consistent(&client).keys, grown - 1000);
}

#[test]
fn an_unreachable_server_is_named_and_clients_come_back_with_it() {
    let mut cluster = Setup::new(2, Durability::Sync).start();
    let (long_timeout, short_timeout) =
        (connect(&cluster), connect_with(&cluster, |options| options.timeout = Duration::from_millis(500)));
    load(&long_timeout, (0..5000).map(random_key));
    cluster.stop_memserver(1);
    let mut error = None;
    eventually("the client notices", || {
        error = short_timeout.range(..).find_map(Result::err);
        error.as_ref().is_some_and(|error| error.to_string().contains("cannot reach"))
    });
    assert_says(
        &error.unwrap(),
        ErrorKind::Unavailable,
        &["memory server 1 at 127.0.0.1:", "check that it is running"],
    );

    cluster.start_memserver(1).unwrap();
    assert_eq!(long_timeout.range(..).map(Result::unwrap).count(), 5000);
    load(&long_timeout, (5000..6000).map(random_key));
    assert_eq!(assert_consistent(&long_timeout).keys, 6000);
}

#[test]
fn an_unreachable_coordinator_is_named() {
    let mut cluster = Setup::new(1, Durability::None).start();
    cluster.stop_coordinator();
    let mut options = cluster.options();
    options.timeout = Duration::from_millis(200);
    let error = Client::connect(options).unwrap_err();
    assert_says(
        &error,
        ErrorKind::Unavailable,
        &[&format!("coordinator at {}", cluster.address()), "check that it is running"],
    );
}

#[test]
fn a_server_that_lost_its_memory_is_reported_and_never_served_as_empty() {
    let mut cluster = Setup::new(2, Durability::None).start();
    let client = connect(&cluster);
    load(&client, (0..5000).map(random_key));
    cluster.start_memserver(1).unwrap();
    assert_says(
        &client.range(..).find_map(Result::err).unwrap(),
        ErrorKind::DataLost,
        &["memory server 1", "lost"],
    );
    assert_says(
        &Client::connect(cluster.options()).unwrap_err(),
        ErrorKind::DataLost,
        &["memory server 1", "lost"],
    );
}
