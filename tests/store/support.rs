//! Helpers for these tests: clients, generated keys and values, and checks of the whole cluster.

use std::time::{Duration, Instant};

use farleaf::{CheckReport, Client, Options};
use farleaf_layout::mix;
use farleaf_testkit::Local;

pub const MIB: u64 = 1 << 20;

pub fn connect(cluster: &Local) -> Client {
    cluster.connect().into()
}

pub fn connect_with(cluster: &Local, change: impl FnOnce(&mut Options)) -> Client {
    let mut options = cluster.options();
    change(&mut options);
    Client::connect(options).unwrap()
}

/// A key of 24 bytes. Keys sort in the order of `number`.
pub fn ordered_key(number: u64) -> Vec<u8> {
    format!("user{number:020}").into_bytes()
}

/// A key of 24 bytes, at a pseudo-random position in the key space.
pub fn random_key(number: u64) -> Vec<u8> {
    ordered_key(mix(number))
}

/// Bytes that differ at every offset and for every seed.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    farleaf_testkit::numbered_words(mix(seed), len)
}

/// Stores 100 bytes under each key, in about their order.
pub fn load(client: &Client, keys: impl Iterator<Item = Vec<u8>>) {
    let mut keys = keys.peekable();
    while keys.peek().is_some() {
        client.put_many(&keys.by_ref().take(64).map(|key| (key, [7; 100])).collect::<Vec<_>>()).unwrap();
    }
}

pub fn used_bytes(client: &Client) -> u64 {
    client
        .status()
        .unwrap()
        .memservers
        .iter()
        .map(|server| server.figures.as_ref().unwrap().used_bytes())
        .sum()
}

/// Runs `check`, asserts that it finds no problem, and returns its report.
#[track_caller]
pub fn assert_consistent(client: &Client) -> CheckReport {
    let report = client.check().unwrap();
    assert_eq!(report.problems, Vec::<String>::new());
    report
}

/// Waits until `holds`, for something that a background task does.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "still waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
