//! Races between threads and clients, most of them of kinds that have broken other disaggregated B+trees.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;

use farleaf::nonblocking::block_on;
use farleaf::{Client, Durability, FabricKind};
use farleaf_testkit::Setup;

use crate::support::*;

fn short_key(number: u64) -> [u8; 8] {
    farleaf_layout::mix(number).to_be_bytes()
}

/// Runs `reader` again and again for as long as `writer` runs, and at least once.
fn read_while_writing(writer: impl FnOnce() + Send, mut reader: impl FnMut()) {
    thread::scope(|scope| {
        let writer = scope.spawn(writer);
        while {
            reader();
            !writer.is_finished()
        } {}
    });
}

#[test]
fn many_clients_insert_into_an_empty_tree() {
    for _ in 0..10 {
        let cluster = Setup::new(2, Durability::None).tiny().start();
        let clients: Vec<_> = (0..8).map(|_| connect(&cluster)).collect();
        thread::scope(|scope| {
            for (client, first) in clients.iter().zip(0..) {
                scope.spawn(move || {
                    (first..800).step_by(8).for_each(|number| client.put(short_key(number), "").unwrap())
                });
            }
        });
        assert_eq!(assert_consistent(&clients[0]).keys, 800);
        assert!((0..800).all(|number| clients[1].get(short_key(number)).unwrap().is_some()));
    }
}

#[test]
fn a_scan_beside_splits_and_merges_misses_nothing() {
    let cluster = Setup::new(3, Durability::None).tiny().start();
    let (writer, readers) = (
        connect(&cluster),
        [0, 1 << 20].map(|bytes| connect_with(&cluster, |options| options.cache_bytes = bytes)),
    );
    let mut permanent: Vec<_> = (0..200).map(|number| short_key(number).to_vec()).collect();
    permanent.iter().for_each(|key| writer.put(key, "permanent").unwrap());
    permanent.sort();
    let churn = || {
        for _ in 0..8 {
            (1000..3000).for_each(|number| writer.put(short_key(number), "").unwrap());
            (1000..3000).for_each(|number| assert!(writer.delete(short_key(number)).unwrap()));
        }
    };
    read_while_writing(churn, || {
        for reader in &readers {
            let forward: Vec<_> = reader.range(..).map(Result::unwrap).collect();
            let mut backward: Vec<_> = reader.range(..).reverse().map(Result::unwrap).collect();
            backward.reverse();
            for pairs in [forward, backward] {
                assert!(pairs.is_sorted_by(|first, second| first.0 < second.0));
                assert!(
                    pairs
                        .iter()
                        .filter(|(_, value)| value == b"permanent")
                        .map(|(key, _)| key)
                        .eq(&permanent)
                );
            }
        }
    });
    assert_consistent(&writer);
}

#[test]
fn a_read_that_races_an_update_sees_the_old_or_the_new_value() {
    let cluster = Setup::new(2, Durability::None).start();
    let (writer, reader) = (connect(&cluster), connect(&cluster));
    // The size varies, so the entry moves within its leaf. Some values go to an extent, whose memory is soon
    // reused.
    let value = |round: u64| {
        [&round.to_le_bytes()[..], &pattern(round, [40, 40, 900, 0, 3000][round as usize % 5])].concat()
    };
    writer.put("key", value(0)).unwrap();
    let mut last = 0;
    read_while_writing(
        || (1..50_000).for_each(|round| writer.put("key", value(round)).unwrap()),
        || {
            let found = reader.get("key").unwrap().expect("the key is never absent");
            let round = u64::from_le_bytes(found[..8].try_into().unwrap());
            assert!(round >= last && found == value(round));
            last = round;
        },
    );
}

#[test]
fn many_threads_share_a_tiny_cache() {
    let cluster = Setup::new(2, Durability::None).tiny().start();
    let client = connect_with(&cluster, |options| options.cache_bytes = 8 << 10);
    thread::scope(|scope| {
        for first in 0..8 {
            let client = client.clone();
            scope.spawn(move || {
                for number in (first..8000).step_by(8) {
                    client.put(short_key(number), number.to_le_bytes()).unwrap();
                    let earlier = first + number / 16 * 8;
                    assert_eq!(client.get(short_key(earlier)).unwrap().unwrap(), earlier.to_le_bytes());
                }
            });
        }
    });
    assert!((1..=8 << 10).contains(&client.cache_bytes()));
    assert_eq!(assert_consistent(&client).keys, 8000);
}

#[test]
fn clients_that_contend_for_one_key_all_progress_and_lose_no_update() {
    for fabric in [FabricKind::Shm, FabricKind::Tcp] {
        let cluster = Setup::new(2, Durability::Buffered).on(fabric).start();
        let clients = [connect(&cluster), connect(&cluster)];
        let increment = |old: Option<&[u8]>| {
            Some((old.map_or(0, |old| u64::from_le_bytes(old.try_into().unwrap())) + 1).to_le_bytes())
        };
        thread::scope(|scope| {
            for client in clients.iter().cycle().take(6) {
                scope.spawn(move || {
                    (0..300).for_each(|_| assert!(client.update("counter", increment).unwrap().is_some()))
                });
            }
        });
        assert_eq!(clients[0].get("counter").unwrap().unwrap(), 1800u64.to_le_bytes());
    }
}

#[test]
fn a_write_whose_future_is_dropped_runs_to_its_end() {
    let cluster = Setup::new(2, Durability::Sync).on(FabricKind::Tcp).start();
    let (cancelling, other) = (cluster.connect(), connect(&cluster));
    let mut dropped_unfinished = 0;
    for polls in 1..40 {
        let mut put = pin!(cancelling.put(ordered_key(polls), "value"));
        let is_done = (0..polls).any(|_| {
            thread::yield_now();
            put.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready()
        });
        dropped_unfinished += usize::from(!is_done);
    }
    assert!(dropped_unfinished > 0, "every write had ended before it was dropped");
    eventually("every write has landed", || other.range(..).count() == 39);
    other.put("the leaf", "is not left locked").unwrap();
}

#[test]
fn a_write_that_is_no_longer_polled_does_not_block_others() {
    let mut setup = Setup::new(1, Durability::None).on(FabricKind::Tcp);
    setup.settings.lease /= 2;
    let cluster = setup.start();
    let client = cluster.connect();
    // After one poll the write is waiting for others to batch with. After more it is first in the leaf's local
    // queue, and then it holds the leaf's lock.
    for polls in 1..=3 {
        let mut unpolled = pin!(client.put("first", [polls]));
        let outcome =
            (0..polls).find_map(|_| match unpolled.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(outcome) => Some(outcome),
                Poll::Pending => None,
            });
        assert!(polls > 1 || outcome.is_none(), "the write has ended in its first poll");
        block_on(client.put("second", [polls])).unwrap();
        outcome.unwrap_or_else(|| block_on(unpolled)).unwrap();
        assert_eq!(block_on(client.get("first")).unwrap().unwrap(), [polls]);
    }
}

#[test]
fn the_async_forms_run_on_a_threaded_runtime() {
    let cluster = Setup::new(2, Durability::Sync).on(FabricKind::Tcp).start();
    let client = cluster.connect();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
    let task = |first: u64| {
        let client = client.clone();
        runtime.spawn(async move {
            for number in (first..3200).step_by(32) {
                client.put(random_key(number), pattern(number, 100)).await.unwrap();
                assert_eq!(client.get(random_key(number)).await.unwrap(), Some(pattern(number, 100)));
            }
        })
    };
    for task in (0..32).map(task).collect::<Vec<_>>() {
        runtime.block_on(task).unwrap();
    }
    assert_eq!(assert_consistent(&Client::from(client)).keys, 3200);
}
