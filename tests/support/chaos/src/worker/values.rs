//! The keys and values of the load. Keys come in fixed groups. Every byte of a value follows from its number, so a
//! reader can verify it.

use farleaf_history::Key;
use farleaf_layout::Geometry;
use fastrand::Rng;

use crate::Outcome;

/// How many key groups there are. No operation spans two.
pub const KEY_GROUPS: usize = 32;
pub const KEYS_PER_GROUP: usize = 64;
const LARGE_BYTES_MAX: usize = 64 << 10;

pub fn key(key_group: usize, index: usize) -> Key {
    format!("{key_group:02}/{index:02}").into_bytes()
}

/// The only other key that an atomic operation may use together with this one. The two are a few leaves apart.
pub fn partner(index: usize) -> usize {
    (index + KEYS_PER_GROUP / 2) % KEYS_PER_GROUP
}

/// The value with this number. One in six is too large to be stored in a leaf.
pub fn value(geometry: &Geometry, number: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(number);
    let is_large = random.u8(..6) == 0;
    let len_max =
        if is_large { geometry.value_bytes_max.min(LARGE_BYTES_MAX) } else { geometry.inline_bytes_max };
    let mut bytes = vec![0; random.usize(8..=len_max)];
    random.fill(&mut bytes);
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    bytes
}

pub fn number_of(geometry: &Geometry, bytes: &[u8]) -> Outcome<u64> {
    let number = bytes.first_chunk().map(|number| u64::from_le_bytes(*number));
    let wrong = || format!("read {} bytes that nobody wrote, like those of {number:?}", bytes.len()).into();
    number.filter(|&number| value(geometry, number) == bytes).ok_or_else(wrong)
}
