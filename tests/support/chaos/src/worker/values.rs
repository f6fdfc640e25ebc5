//! Keys on shelves, and values whose every byte follows from their number.

use farleaf_history::Key;
use farleaf_layout::Geometry;
use fastrand::Rng;

use crate::Outcome;

/// No operation spans two shelves.
pub const SHELVES: usize = 32;
pub const SHELF_KEYS: usize = 64;
const LARGE_BYTES_MAX: usize = 64 << 10;

pub fn key(shelf: usize, place: usize) -> Key {
    format!("{shelf:02}/{place:02}").into_bytes()
}

/// The only other key that an atomic operation may have with this one. They are some leaves apart.
pub fn partner(place: usize) -> usize {
    (place + SHELF_KEYS / 2) % SHELF_KEYS
}

/// One in six is too large for a leaf.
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
