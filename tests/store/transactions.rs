//! The anomalies that transactions rule out, each with its keys in one leaf and on two servers.

use std::sync::Arc;
use std::thread;
use std::time::UNIX_EPOCH;

use farleaf::{Attributes, Bucket, Client, Durability, ErrorKind, Item, Meter, Result, Transaction};
use farleaf_testkit::Setup;

use crate::support::*;

/// The keys "x" and "y" with their buckets, which may be the same one. Both keys start at 10.
struct Pair {
    client: Client,
    x: Bucket,
    y: Bucket,
}

/// Runs `test` with both keys in one leaf, and again with the keys on two servers.
fn on_each_layout(test: impl Fn(&Pair)) {
    let cluster = Setup::new(2, Durability::Sync).start();
    let client = connect(&cluster);
    // Roots go to the servers in turn.
    let [x, y] = ["x", "y"].map(|name| client.create_bucket(name).unwrap());
    for (x, y) in [((*client).clone(), (*client).clone()), (x, y)] {
        x.put("x", "10").and(y.put("y", "10")).unwrap();
        test(&Pair { client: client.clone(), x, y });
    }
    client.vacuum().unwrap();
    assert_consistent(&client);
}

fn number(value: Option<Vec<u8>>) -> i64 {
    String::from_utf8(value.unwrap()).unwrap().parse().unwrap()
}

impl Pair {
    fn begin(&self) -> [Transaction; 2] {
        [self.client.transaction(), self.client.transaction()]
    }

    fn values(&self) -> [i64; 2] {
        [number(self.x.get("x").unwrap()), number(self.y.get("y").unwrap())]
    }

    fn read(&self, transaction: &mut Transaction) -> Result<[i64; 2]> {
        Ok([number(transaction.get(&self.x, "x")?), number(transaction.get(&self.y, "y")?)])
    }

    fn write(&self, transaction: &mut Transaction, [x, y]: [i64; 2]) -> Result<()> {
        transaction.put(&self.x, "x", x.to_string()).and(transaction.put(&self.y, "y", y.to_string()))
    }
}

#[track_caller]
fn assert_conflicts(transaction: Transaction) {
    let error = transaction.commit().unwrap_err();
    assert!(error.kind() == ErrorKind::Conflict && error.is_retryable(), "{error}");
}

#[test]
fn no_dirty_read() {
    on_each_layout(|pair| {
        let [mut writer, mut reader] = pair.begin();
        pair.write(&mut writer, [1, 2]).unwrap();
        assert_eq!(pair.read(&mut writer).unwrap(), [1, 2]);
        assert_eq!((pair.read(&mut reader).unwrap(), pair.values()), ([10, 10], [10, 10]));
        drop(writer);
        reader.commit().unwrap();
        assert_eq!(pair.values(), [10, 10]);
    });
}

#[test]
fn no_dirty_write() {
    on_each_layout(|pair| {
        for round in 0..50 {
            thread::scope(|scope| {
                for value in [round, -round - 1] {
                    scope.spawn(move || {
                        pair.client.transact(|transaction| pair.write(transaction, [value; 2])).unwrap()
                    });
                }
            });
            let [x, y] = pair.values();
            assert_eq!(x, y);
        }
    });
}

#[test]
fn no_lost_update() {
    on_each_layout(|pair| {
        let [mut first, mut second] = pair.begin();
        for transaction in [&mut first, &mut second] {
            let [x, y] = pair.read(transaction).unwrap();
            pair.write(transaction, [x + 1, y + 1]).unwrap();
        }
        first.commit().unwrap();
        assert_conflicts(second);
        assert_eq!(pair.values(), [11, 11]);
    });
}

#[test]
fn no_read_skew() {
    on_each_layout(|pair| {
        let [mut reader, mut writer] = pair.begin();
        assert_eq!(number(reader.get(&pair.x, "x").unwrap()), 10);
        pair.write(&mut writer, [5, 15]).unwrap();
        writer.commit().unwrap();
        assert_eq!(pair.read(&mut reader).unwrap(), [10, 15]);
        assert_conflicts(reader);
    });
}

#[test]
fn no_write_skew() {
    on_each_layout(|pair| {
        let [mut first, mut second] = pair.begin();
        assert_eq!([pair.read(&mut first).unwrap(), pair.read(&mut second).unwrap()], [[10, 10]; 2]);
        first.put(&pair.x, "x", "-10").and(second.put(&pair.y, "y", "-10")).unwrap();
        first.commit().unwrap();
        assert_conflicts(second);
        assert_eq!(pair.values(), [-10, 10]);
    });
}

#[test]
fn no_phantom() {
    on_each_layout(|pair| {
        let [mut first, mut second] = pair.begin();
        for (transaction, key) in [(&mut first, "room 1"), (&mut second, "room 2")] {
            assert_eq!(transaction.range(&pair.x, "room".."s", usize::MAX).unwrap(), []);
            transaction.put(&pair.x, key, "booked").unwrap();
        }
        first.commit().unwrap();
        assert_conflicts(second);

        let [mut absent, mut limited] = pair.begin();
        assert_eq!(absent.get(&pair.x, "room 3").unwrap(), None);
        assert_eq!(limited.range(&pair.x, "room".., 1).unwrap().len(), 1);
        absent.put(&pair.y, "y", "0").and(limited.put(&pair.y, "y", "1")).unwrap();
        pair.x.put("room 3", "booked by a plain write").unwrap();
        assert_conflicts(absent);
        // The new key lies beyond the part of the range that this transaction read, so it is no conflict.
        limited.commit().unwrap();
    });
}

#[test]
fn sixteen_clients_that_contend_for_two_keys_all_finish() {
    let cluster = Setup::new(2, Durability::Sync).start();
    let first = connect(&cluster);
    ["x", "y"].into_iter().for_each(|name| first.create_bucket(name).unwrap().put(name, "0").unwrap());
    let open =
        |client: Client| Pair { x: client.bucket("x").unwrap(), y: client.bucket("y").unwrap(), client };
    let pairs: Vec<_> = (0..16).map(|_| open(connect(&cluster))).collect();
    thread::scope(|scope| {
        for pair in &pairs {
            let transfer = |transaction: &mut Transaction| {
                pair.read(transaction).and_then(|[x, y]| pair.write(transaction, [x + 1, y - 1]))
            };
            scope.spawn(move || (0..20).for_each(|_| pair.client.transact(transfer).unwrap()));
        }
    });
    assert_eq!(pairs[0].values(), [320, -320]);
    eventually("no intent or status record is left", || assert_consistent(&first).unfinished == 0);
}

#[test]
fn a_scan_sees_the_transactions_own_writes() {
    let cluster = Setup::new(2, Durability::None).tiny().start();
    let client = connect(&cluster);
    (0..100u8).step_by(2).for_each(|key| client.put([key], "old").unwrap());
    let mut transaction = client.transaction();
    (0..100u8).step_by(3).for_each(|key| transaction.put(&client, [key], "new").unwrap());
    (0..100u8).step_by(5).for_each(|key| transaction.delete(&client, [key]).unwrap());
    let pair = |key: u8| (vec![key], if key.is_multiple_of(3) { b"new" } else { b"old" }.to_vec());
    let expected: Vec<_> =
        (0..100).filter(|key| (key % 2 == 0 || key % 3 == 0) && key % 5 != 0).map(pair).collect();
    for limit in [0, 1, 7, usize::MAX] {
        assert!(transaction.range(&client, .., limit).unwrap().iter().eq(expected.iter().take(limit)));
        assert!(
            transaction
                .range_reverse(&client, .., limit)
                .unwrap()
                .iter()
                .eq(expected.iter().rev().take(limit))
        );
    }
    transaction.commit().unwrap();
    assert!(client.range(..).map(Result::unwrap).eq(expected));
}

#[test]
fn keys_that_share_a_leaf_commit_like_a_plain_write() {
    let cluster = Setup::new(2, Durability::Buffered).start();
    let (client, meter) = (connect(&cluster), Arc::new(Meter::default()));
    client.put("a", "0").unwrap();
    let mut transaction = client.metered(meter.clone()).transaction();
    ["a", "b", "c"].into_iter().for_each(|key| transaction.put(&client, key, "1").unwrap());
    // The status record that it will not need is made in the background.
    eventually("the spare status record is made", || meter.cost().round_trips >= 3);
    let before = meter.cost().round_trips;
    transaction.commit().unwrap();
    assert_eq!(meter.cost().round_trips - before, 2);
}

#[test]
fn a_large_transaction_commits_and_one_past_the_limits_is_refused() {
    let cluster = Setup::new(3, Durability::Sync).start();
    let (client, value) = (connect(&cluster), pattern(1, (64 << 20) / 10_000 + 1));
    client
        .transact(|transaction| {
            (0..10_000).try_for_each(|number| transaction.put(&client, random_key(number), &value))
        })
        .unwrap();
    assert_eq!(client.range(..).filter(|pair| pair.as_ref().unwrap().1 == value).count(), 10_000);

    let mut transaction = client.transaction();
    let (accepted, error) = (0..)
        .find_map(|number| Some((number, transaction.put(&client, random_key(number), "").err()?)))
        .unwrap();
    assert_eq!((accepted, error.kind()), (100_000, ErrorKind::InvalidInput));
    assert!(error.to_string().contains("100000 keys"), "{error}");
    let mut transaction = client.transaction();
    transaction.put(&client, "small", "1").unwrap();
    assert_eq!(
        transaction.put(&client, "large", vec![0; 512 << 20]).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
}

#[test]
fn a_transaction_cannot_write_back_a_key_that_expired_after_it_was_read() {
    on_each_layout(|pair| {
        // The deadline is put further off until the read comes before it.
        let read_while_live = |tenths: u64| {
            let expires_ms = UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + 100 * tenths;
            let item = Item { value: &b"10"[..], attributes: Attributes::new(0, Some(expires_ms)) };
            pair.x.put_item("x", item).unwrap();
            let mut transaction = pair.client.transaction();
            transaction.get(&pair.x, "x").unwrap().map(|_| transaction)
        };
        let mut transaction = (1..).find_map(read_while_live).unwrap();
        eventually("the key has expired", || pair.x.get("x").unwrap().is_none());
        assert_eq!(pair.read(&mut transaction).unwrap(), [10, 10], "its first answer stands");
        pair.write(&mut transaction, [11, 11]).unwrap();
        assert_conflicts(transaction);
        assert_eq!(pair.x.get("x").unwrap(), None);
    });
}
