//! Seeded random operations, each compared with a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use farleaf::{Attributes, Client, Durability, FabricKind, Item};
use farleaf_testkit::Setup;
use fastrand::Rng;

use crate::support::*;

struct Run {
    /// Each operation uses one of the two at random, so each one's cache is often stale.
    clients: [Client; 2],
    model: BTreeMap<Vec<u8>, Vec<u8>>,
    random: Rng,
}

/// How a run generates its keys and values. The key generator is also given the number of the step.
struct Workload {
    key: fn(&mut Rng, u64) -> Vec<u8>,
    value_bytes: fn(&mut Rng) -> usize,
    steps: u64,
}

/// Grows the tree, then shrinks it, then empties it. Returns how tall it got.
fn run(setup: Setup, cache_bytes: usize, workload: &Workload) -> u32 {
    let mut levels = 0;
    for seed in 0..3 {
        let cluster = setup.clone().start();
        let clients = [(); 2].map(|()| connect_with(&cluster, |options| options.cache_bytes = cache_bytes));
        let mut run = Run { clients, model: BTreeMap::new(), random: Rng::with_seed(seed) };
        for delete_percent in [10, 70] {
            (0..workload.steps).for_each(|step| run.step(workload, step, delete_percent));
            let report = assert_consistent(&run.clients[0]);
            assert_eq!(report.keys, run.model.len() as u64, "seed {seed}");
            assert!(run.clients[1].range(..).map(Result::unwrap).eq(run.model.clone()), "seed {seed}");
            levels = levels.max(report.levels);
        }
        assert!(run.clients.iter().all(|client| client.cache_bytes() <= cache_bytes));
        for key in run.model.keys() {
            assert!(run.clients[0].delete(key).unwrap());
        }
        run.clients[0].vacuum().unwrap();
        let report = assert_consistent(&run.clients[0]);
        assert_eq!((report.keys, report.levels, report.pieces, report.strays), (0, 1, 0, 0), "seed {seed}");
    }
    levels
}

impl Run {
    fn key(&mut self, workload: &Workload, step: u64, existing_percent: u8) -> Vec<u8> {
        let key = (workload.key)(&mut self.random, step);
        let existing = self.model.range(key.clone()..).next().or(self.model.iter().next());
        existing.filter(|_| self.random.u8(..100) < existing_percent).map_or(key, |(key, _)| key.clone())
    }

    fn step(&mut self, workload: &Workload, step: u64, delete_percent: u8) {
        let client = self.clients[self.random.usize(..2)].clone();
        let is_delete = self.random.u8(..100) < delete_percent;
        let key = self.key(workload, step, if is_delete { 90 } else { 25 });
        let value = pattern(self.random.u64(..), (workload.value_bytes)(&mut self.random));
        let old = self.model.get(&key).cloned();
        match self.random.u8(..20) {
            _ if is_delete => assert_eq!(client.delete(&key).unwrap(), self.model.remove(&key).is_some()),
            0 | 1 => assert_eq!(client.get(&key).unwrap(), old),
            2 => {
                assert_eq!(client.insert(&key, &value).unwrap(), old.is_none());
                self.model.entry(key).or_insert(value);
            }
            3 => {
                let expected = if self.random.bool() { old.clone() } else { Some(b"other".to_vec()) };
                let outcome = client.compare_and_swap(&key, expected.as_deref(), Some(&value)).unwrap();
                assert_eq!(outcome, if expected == old { Ok(()) } else { Err(old) });
                self.model.extend(outcome.is_ok().then_some((key, value)));
            }
            4 => {
                let change = |current: Option<&[u8]>| (current == old.as_deref()).then_some(&value);
                assert_eq!(client.update(&key, change).unwrap(), Some(&value));
                self.model.insert(key, value);
            }
            5 => {
                let keys: Vec<_> = (0..8).map(|_| self.key(workload, step, 70)).collect();
                let values: Vec<_> = keys.iter().map(|key| self.model.get(key).cloned()).collect();
                assert_eq!(client.get_many(&keys).unwrap(), values);
            }
            6 => {
                let pairs: Vec<_> =
                    (0..8).map(|seed| (self.key(workload, step, 50), pattern(seed, value.len()))).collect();
                client.put_many(&pairs).unwrap();
                self.model.extend(pairs);
            }
            7 | 8 => self.scan(&client, key, workload, step),
            _ => {
                client.put(&key, &value).unwrap();
                self.model.insert(key, value);
            }
        }
    }

    fn scan(&mut self, client: &Client, key: Vec<u8>, workload: &Workload, step: u64) {
        let keys = [key, self.key(workload, step, 50)];
        let prefix = &keys[0][..keys[0].len().saturating_sub(self.random.usize(..3))];
        let [start, end] = [&keys[0], &keys[1]].map(|key| {
            [Bound::Included(key), Bound::Excluded(key), Bound::Unbounded][self.random.usize(..3)]
        });
        let (by_prefix, reverse, limit) =
            (self.random.u8(..4) == 0, self.random.bool(), self.random.usize(..40));
        let is_inside = |key: &Vec<u8>| {
            if by_prefix {
                key.starts_with(prefix)
            } else {
                RangeBounds::<Vec<u8>>::contains(&(start, end), key)
            }
        };
        let mut expected: Vec<_> = self.model.iter().filter(|(key, _)| is_inside(key)).collect();
        let mut scan = if by_prefix { client.prefix(prefix) } else { client.range((start, end)) };
        if reverse {
            expected.reverse();
            scan = scan.reverse();
        }
        let scan = if self.random.bool() { scan.limit(limit).take(usize::MAX) } else { scan.take(limit) };
        assert!(
            scan.map(Result::unwrap)
                .eq(expected.into_iter().take(limit).map(|(key, value)| (key.clone(), value.clone())))
        );
    }
}

fn standard() -> Setup {
    Setup::new(3, Durability::None)
}

const BINARY: Workload = Workload {
    key: |random, _| (0..random.usize(..8)).map(|_| [0, 1, b'\n', 0xfe, 0xff][random.usize(..5)]).collect(),
    value_bytes: |random| random.usize(..300),
    steps: 3000,
};

const TINY: Workload = Workload {
    value_bytes: |random| if random.u8(..10) == 0 { random.usize(..=1024) } else { random.usize(..=56) },
    steps: 1500,
    ..BINARY
};

#[test]
fn a_value_that_expires_after_it_was_observed_cannot_be_replaced() {
    let cluster = Setup::new(1, Durability::None).start();
    let client = connect(&cluster);
    let observed = (1..).find_map(|tenths| {
        let expires_ms = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + 100 * tenths;
        client
            .put_item("lease", Item { value: b"mine", attributes: Attributes::new(0, Some(expires_ms)) })
            .unwrap();
        Some(client.observe("lease").unwrap()).filter(|observed| observed.item.is_some())
    });
    eventually("it has expired", || client.get("lease").unwrap().is_none());
    assert!(!client.replace("lease", &observed.unwrap(), Some(Item::plain(b"renewed"))).unwrap());
    assert!(client.insert("lease", "another's").unwrap());
}

#[test]
fn empty_and_binary_keys() {
    assert!(run(standard(), 64 << 20, &BINARY) >= 2);
}

#[test]
fn ascending_and_descending_loads() {
    assert!(run(standard(), 64 << 20, &Workload { key: |_, step| ordered_key(step), ..BINARY }) >= 2);
    assert!(run(standard(), 64 << 20, &Workload { key: |_, step| ordered_key(!step), ..BINARY }) >= 2);
}

#[test]
fn values_that_grow_and_shrink() {
    let value_bytes = |random: &mut Rng| [0, 8, 100, 1023, 1024, 1025, 5000][random.usize(..7)];
    assert!(
        run(
            standard(),
            64 << 20,
            &Workload { key: |random, _| ordered_key(random.u64(..200)), value_bytes, steps: 3000 }
        ) >= 2
    );
}

#[test]
fn longest_keys_that_share_a_long_prefix() {
    let key = |random: &mut Rng, _| [vec![b'p'; 1000], ordered_key(random.u64(..5000))].concat();
    assert!(
        run(
            standard(),
            64 << 20,
            &Workload { key, value_bytes: |random| random.usize(..=1024), steps: 1000 }
        ) >= 4
    );
}

#[test]
fn keys_of_every_length() {
    let key = |random: &mut Rng, _| pattern(random.u64(..4), random.usize(..=1024));
    assert!(
        run(
            standard(),
            64 << 20,
            &Workload { key, value_bytes: |random| random.usize(..=1024), steps: 1000 }
        ) >= 3
    );
}

#[test]
fn a_cache_of_size_zero() {
    assert!(run(standard(), 0, &BINARY) >= 2);
    assert!(run(standard().tiny(), 0, &TINY) >= 4);
}

#[test]
fn tiny_nodes_with_a_log_over_tcp() {
    assert!(
        run(
            Setup::new(3, Durability::Buffered).on(FabricKind::Tcp).tiny(),
            16 << 10,
            &Workload { steps: 500, ..TINY }
        ) >= 3
    );
}
