//! A snapshot shows one moment or fails with `SnapshotLost`, and its old versions are freed when it ends.

use farleaf::{Client, Durability, ErrorKind, Snapshot};
use farleaf_testkit::Setup;

use crate::support::*;

const RECORDS: u64 = 5000;

fn value(round: u64, number: u64) -> Vec<u8> {
    pattern(round * RECORDS + number, if number.is_multiple_of(50) { 3000 } else { 100 })
}

fn write_round(client: &Client, round: u64) {
    (0..RECORDS).for_each(|number| client.put(ordered_key(number), value(round, number)).unwrap());
}

#[track_caller]
fn assert_shows(client: &Client, snapshot: &Snapshot, round: u64) {
    let expected = (0..RECORDS).map(|number| (ordered_key(number), value(round, number)));
    assert!(snapshot.range(client, ..).map(Result::unwrap).eq(expected.clone()));
    assert!(snapshot.range(client, ..).reverse().map(Result::unwrap).eq(expected.clone().rev()));
    assert!(expected.step_by(25).all(|(key, value)| snapshot.get(client, key).unwrap() == Some(value)));
    assert_eq!(snapshot.get(client, random_key(1)).unwrap(), None);
}

/// Checks that every read gives either the snapshot's value or `SnapshotLost`, and that at least one gives the
/// error.
#[track_caller]
fn assert_lost_but_never_wrong(client: &Client, snapshot: &Snapshot) {
    let is_lost = |number| match snapshot.get(client, ordered_key(number)) {
        Ok(found) => {
            assert!(found == Some(value(0, number)));
            false
        }
        Err(error) => {
            assert_eq!(error.kind(), ErrorKind::SnapshotLost, "{error}");
            true
        }
    };
    assert!((0..RECORDS).filter(|&number| is_lost(number)).count() > 0);
}

#[test]
fn each_snapshot_keeps_its_moment_and_gives_the_memory_back() {
    let cluster = Setup::new(3, Durability::Buffered).start();
    let (reader, writer) = (connect(&cluster), connect(&cluster));
    let empty = used_bytes(&reader);
    let snapshots = [0, 1, 2].map(|round| {
        write_round(&writer, round);
        reader.snapshot().unwrap()
    });
    load(&writer, (1..RECORDS).map(random_key));
    writer.range(..).for_each(|pair| assert!(writer.delete(pair.unwrap().0).unwrap()));

    let [first, second, third] = snapshots;
    assert_shows(&reader, &second, 1);
    drop(second);
    assert_shows(&reader, &third, 2);
    drop(third);
    assert_shows(&reader, &first, 0);
    assert!(used_bytes(&reader) > empty + 3 * RECORDS * 124);
    drop(first);
    eventually("old versions are freed and the empty leaves merged", || used_bytes(&reader) == empty);
}

#[test]
fn a_snapshot_over_its_budget_fails_and_writers_do_not() {
    let mut setup = Setup::new(2, Durability::None);
    setup.memserver.snapshot_budget_bytes = Some(64 << 10);
    let cluster = setup.start();
    let client = connect(&cluster);
    write_round(&client, 0);
    let snapshot = client.snapshot().unwrap();
    for number in 0..RECORDS {
        client.put(ordered_key(number), value(1, number)).and(client.flush()).unwrap();
    }
    assert_lost_but_never_wrong(&client, &snapshot);
}

#[test]
fn a_snapshot_gives_way_to_writers_when_memory_runs_out() {
    let mut setup = Setup::new(1, Durability::None).memory(32 * MIB);
    setup.memserver.snapshot_budget_bytes = Some(u64::MAX);
    let cluster = setup.start();
    let (client, _snapshot) = (connect(&cluster), connect(&cluster).snapshot().unwrap());
    let kept_after_round = |round| {
        client.put("key", vec![round; 1 << 20]).unwrap();
        client.status().unwrap().memservers[0].figures.as_ref().unwrap().memory.snapshot_bytes
    };
    let kept_bytes: Vec<_> = (0..40).map(kept_after_round).collect();
    assert!(kept_bytes[9] >= 8 * MIB && kept_bytes[39] == 0, "kept for the snapshot: {kept_bytes:?}");
    assert!(client.get("key").unwrap() == Some(vec![39; 1 << 20]));
}

#[test]
fn a_snapshot_is_lost_with_a_server_that_restarts() {
    let mut cluster = Setup::new(2, Durability::Buffered).start();
    let client = connect(&cluster);
    write_round(&client, 0);
    let snapshot = client.snapshot().unwrap();
    cluster.start_memserver(1).unwrap();
    assert_shows(&client, &snapshot, 0);
    write_round(&client, 1);
    assert_lost_but_never_wrong(&client, &snapshot);
}

#[test]
fn a_snapshot_is_released_when_its_client_closes() {
    let cluster = Setup::new(2, Durability::None).start();
    let (reader, writer) = (connect(&cluster), connect(&cluster));
    write_round(&writer, 0);
    let without = used_bytes(&writer);
    std::mem::forget(reader.snapshot().unwrap());
    write_round(&writer, 1);
    assert!(used_bytes(&writer) > without * 3 / 2);
    reader.close().unwrap();
    eventually("its old versions are freed", || used_bytes(&writer) == without);
}
