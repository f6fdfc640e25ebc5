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

/// 24 bytes, in the order of `number`.
pub fn ordered_key(number: u64) -> Vec<u8> {
    format!("user{number:020}").into_bytes()
}

/// 24 bytes, in no order.
pub fn random_key(number: u64) -> Vec<u8> {
    ordered_key(mix(number))
}

/// Bytes that differ at every offset and for every seed.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len + 8);
    (0..len.div_ceil(8) as u64).for_each(|word| bytes.extend_from_slice(&(mix(seed) ^ word).to_le_bytes()));
    bytes.truncate(len);
    bytes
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

#[track_caller]
pub fn sound(client: &Client) -> CheckReport {
    let report = client.check().unwrap();
    assert_eq!(report.problems, Vec::<String>::new());
    report
}

/// Waits for something that the background does.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "still waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
