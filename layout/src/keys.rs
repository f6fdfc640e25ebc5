//! Comparing keys quickly.

/// A key's first eight bytes as a big-endian number, padded with zeros. If the heads of two keys differ, they
/// are in the same order as the keys.
#[inline]
pub fn head(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => {
            key.iter().enumerate().fold(0, |head, (index, &byte)| head | u64::from(byte) << (56 - 8 * index))
        }
    }
}

/// The length of the common prefix of two keys.
pub fn common_prefix(first: &[u8], second: &[u8]) -> usize {
    first.iter().zip(second).take_while(|(first, second)| first == second).count()
}
