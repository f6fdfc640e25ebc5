//! Values that can be verified from their key alone.
//!
//! ```text
//! | version: 8 bytes, random for each write | body: a sequence seeded by the key and the version |
//! ```
//!
//! The value of another key fails the check because its body has another seed. So does a torn value that
//! mixes two writes. A value under 16 bytes has no version, so that all of its bytes can be checked. Every
//! byte is printable, as in YCSB.

use twox_hash::XxHash3_64;

const VERSIONED_BYTES_MIN: usize = 16;

/// Fills `value` with a version of the key's value, picked by `random`.
#[inline]
pub fn fill(key: &[u8], random: u64, value: &mut [u8]) {
    let (version, body) = value.split_at_mut(version_bytes(value.len()));
    version.copy_from_slice(&printable(random).to_le_bytes()[..version.len()]);
    let mut next = sequence(key, version);
    let (words, tail) = body.as_chunks_mut();
    words.iter_mut().for_each(|word| *word = next().to_le_bytes());
    tail.iter_mut().zip(next().to_le_bytes()).for_each(|(byte, expected)| *byte = expected);
}

/// Whether `value` is a version of the key's value. The caller checks the length.
#[inline]
pub fn matches(key: &[u8], value: &[u8]) -> bool {
    let (version, body) = value.split_at(version_bytes(value.len()));
    let mut next = sequence(key, version);
    let (words, tail) = body.as_chunks();
    let difference = words.iter().fold(0, |bits, word| bits | (u64::from_le_bytes(*word) ^ next()));
    difference == 0 && tail.iter().zip(next().to_le_bytes()).all(|(&byte, expected)| byte == expected)
}

#[inline]
fn version_bytes(value_bytes: usize) -> usize {
    if value_bytes < VERSIONED_BYTES_MIN { 0 } else { 8 }
}

/// The words of a value's body. They cost one hash and then one addition each, which the compiler vectorises.
#[inline]
fn sequence(key: &[u8], version: &[u8]) -> impl FnMut() -> u64 + use<> {
    let mut state = XxHash3_64::oneshot_with_seed(version.try_into().map_or(0, u64::from_le_bytes), key);
    let step = state.rotate_left(29) | 1;
    move || {
        state = state.wrapping_add(step);
        printable(state)
    }
}

/// Maps each byte into `_` to `~`.
#[inline]
fn printable(word: u64) -> u64 {
    (word & 0x1f1f_1f1f_1f1f_1f1f) + 0x5f5f_5f5f_5f5f_5f5f
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value_of_user1(random: u64, length: usize) -> Vec<u8> {
        let mut value = vec![0; length];
        fill(b"user1", random, &mut value);
        value
    }

    #[test]
    fn every_flipped_bit_is_caught() {
        for length in (1..40).chain([100]) {
            let mut value = value_of_user1(7, length);
            assert!(matches(b"user1", &value) && value.iter().all(u8::is_ascii_graphic));
            for bit in 0..length * 8 {
                value[bit / 8] ^= 1 << (bit % 8);
                assert!(!matches(b"user1", &value), "bit {bit} of {length} bytes");
                value[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }

    #[test]
    fn misplaced_and_torn_values_are_caught() {
        let (old, new) = (value_of_user1(1, 100), value_of_user1(2, 100));
        assert!(!matches(b"user2", &old));
        for cut in 1..96 {
            assert!(!matches(b"user1", &[&old[..cut], &new[cut..]].concat()), "torn at {cut}");
        }
    }
}
