//! The lists of keys, which are generated before the clock starts, and the one loop that runs them on every
//! store.

use std::ops::Range;
use std::sync::Barrier;
use std::time::Instant;

use anyhow::{Result, ensure};
use farleaf_ycsb::{Zipfian, scramble};
use fastrand::Rng;

use crate::stores::{Session, Store};

pub type Key = [u8; 24];
pub type Value = [u8; 100];

pub const SCAN_LENGTH: usize = 50;

/// YCSB's hashed key for a record, so that a load inserts in random key order.
pub fn key(record: u64) -> Key {
    format!("user{:020}", scramble(record)).as_bytes().try_into().expect("a key has 24 bytes")
}

/// The value for `key`. It starts with the key, so that every read can be verified.
#[inline]
pub fn value(key: &Key) -> Value {
    let mut value = [b'v'; 100];
    value[..24].copy_from_slice(key);
    value
}

#[inline]
pub fn is_value_of(key: &[u8], value: &[u8]) -> bool {
    value.len() == 100 && value[..24] == *key
}

#[derive(Clone, Copy)]
pub enum Action {
    Get,
    /// This many gets in flight.
    GetMany(usize),
    Put,
    /// This many puts in flight, where a session can do that.
    PutMany(usize),
    Scan,
    /// Gets and puts at random, half each.
    Mixed,
}

pub fn each_once(records: Range<u64>) -> Vec<Key> {
    records.map(key).collect()
}

pub fn uniform(records: u64, count: u64, seed: u32) -> Vec<Key> {
    let mut random = Rng::with_seed(seed.into());
    (0..count).map(|_| key(random.u64(..records))).collect()
}

/// YCSB's scrambled Zipfian, which draws ranks from ten billion whatever the number of records.
pub fn zipfian(records: u64, count: u64, seed: u32) -> Vec<Key> {
    let (mut random, ranks) = (Rng::with_seed(seed.into()), Zipfian::new(10_000_000_000));
    (0..count).map(|_| key(scramble(ranks.sample(&mut random)) % records)).collect()
}

/// Runs `keys` on `threads` sessions, and returns the operations per second. Every read is checked.
pub fn rate(store: &dyn Store, action: Action, keys: &[Key], threads: usize) -> Result<f64> {
    let shares = keys.chunks(keys.len().div_ceil(threads));
    let barrier = Barrier::new(shares.len());
    let spans = std::thread::scope(|scope| {
        let run_share = |(keys, seed): (&[Key], u64)| {
            let session = store.session();
            barrier.wait();
            let start = Instant::now();
            run(&mut *session?, action, keys, Rng::with_seed(seed)).map(|()| start..Instant::now())
        };
        let threads: Vec<_> = shares.zip(0..).map(|share| scope.spawn(move || run_share(share))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a store panicked")).collect::<Result<Vec<_>>>()
    })?;
    let (start, end) = spans.iter().fold((spans[0].start, spans[0].end), |(start, end), span| {
        (start.min(span.start), end.max(span.end))
    });
    store.finish_background_work()?;
    Ok(keys.len() as f64 / (end - start).as_secs_f64())
}

fn run(session: &mut dyn Session, action: Action, keys: &[Key], mut random: Rng) -> Result<()> {
    let get = |session: &mut dyn Session, key| {
        ensure!(session.get(key)?, "a get gave a wrong value");
        Ok(())
    };
    match action {
        Action::Get => keys.iter().try_for_each(|key| get(session, key)),
        Action::Put => keys.iter().try_for_each(|key| session.put(key)),
        Action::Mixed => {
            keys.iter().try_for_each(|key| if random.bool() { get(session, key) } else { session.put(key) })
        }
        Action::PutMany(depth) => session.put_many(keys, depth),
        Action::GetMany(depth) => keys.chunks(depth).try_for_each(|keys| {
            ensure!(session.get_many(keys)? == keys.len(), "a batched get gave a wrong value");
            Ok(())
        }),
        Action::Scan => {
            let found = keys.iter().map(|key| session.scan(key)).sum::<Result<usize>>()?;
            // Only scans that start among the last keys end early.
            ensure!(found * 10 >= keys.len() * SCAN_LENGTH * 9, "scans gave too few right values");
            Ok(())
        }
    }
}
