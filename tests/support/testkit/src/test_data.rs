//! Bulk test data. It is generated here because this crate is optimised, and the tests' own code is not.

/// `len` bytes that differ at every offset: the little-endian words `base ^ 0`, `base ^ 1`, and so on.
pub fn numbered_words(base: u64, len: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len + 8);
    (0..len.div_ceil(8) as u64).for_each(|word| bytes.extend_from_slice(&(base ^ word).to_le_bytes()));
    bytes.truncate(len);
    bytes
}
