//! Helpers for these tests: generated contents, and the memory figures of a whole cluster.

use farleaf::{Client, ErrorKind, Objects};
pub use farleaf_testkit::eventually;

pub const MIB: usize = 1 << 20;

/// Bytes that differ with the seed, and repeat at a distance that no size in Farleaf is a multiple of.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut period = [0; 4099];
    fastrand::Rng::with_seed(seed).fill(&mut period);
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}

#[track_caller]
pub fn assert_holds(objects: &Objects, key: &str, expected: &[u8]) {
    let view = objects.retrieve(key).unwrap().unwrap_or_else(|| panic!("{key} is missing"));
    assert!(*view == *expected, "{key} has the wrong bytes");
}

/// Stores objects of `len` bytes until the cluster is full, and returns their keys.
pub fn fill(objects: &Objects, len: usize) -> Vec<String> {
    let (bytes, mut keys) = (pattern(u64::MAX, len), Vec::new());
    loop {
        let key = format!("fill/{len}/{}", keys.len());
        match objects.store(&key, &bytes) {
            Err(error) if error.kind() == ErrorKind::Full => return keys,
            stored => assert_eq!(stored, Ok(true)),
        }
        keys.push(key);
    }
}

/// Sums over the memory servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub used_bytes: usize,
    pub object_bytes: usize,
    pub reserved_bytes: usize,
    pub regions: u32,
    pub pins: u64,
}

pub fn totals(client: &Client) -> Totals {
    let mut totals = Totals::default();
    for server in client.status().unwrap().memservers {
        let figures = server.figures.unwrap();
        totals.used_bytes += figures.used_bytes() as usize;
        totals.object_bytes += figures.memory.object_bytes as usize;
        totals.reserved_bytes += figures.objects.reserved_bytes as usize;
        totals.regions += figures.objects.regions;
        totals.pins += figures.objects.pins;
    }
    totals
}

/// Waits until objects take `object_bytes`, and nothing else is reserved or pinned.
#[track_caller]
pub fn await_only(client: &Client, object_bytes: usize) {
    eventually(&format!("all but {object_bytes} bytes of objects to be given back"), || {
        let totals = totals(client);
        ((totals.object_bytes, totals.reserved_bytes, totals.pins) == (object_bytes, 0, 0)).then_some(())
    });
}

/// Waits until objects take no memory, not even an empty region. The vacuum only saves waiting for the servers to
/// return regions by themselves.
#[track_caller]
pub fn await_empty(client: &Client) {
    await_only(client, 0);
    client.vacuum().unwrap();
    assert_eq!(totals(client).regions, 0);
}
