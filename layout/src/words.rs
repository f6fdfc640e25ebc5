//! Little-endian words and the checksum that every format shares.

/// The word at `offset`. The caller has checked the bounds.
#[inline]
pub fn word_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(array_at(bytes, offset))
}

#[inline]
pub(crate) fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[offset..offset + N]);
    array
}

#[inline]
pub(crate) fn set_word(bytes: &mut [u8], offset: usize, word: u64) {
    bytes[offset..offset + 8].copy_from_slice(&word.to_le_bytes());
}

/// Rounds up to a multiple of 8 bytes, to which all of Farleaf's READs and WRITEs are aligned.
#[inline]
pub const fn round_to_word(bytes: usize) -> usize {
    bytes.next_multiple_of(8)
}

/// Scatters the bits of a word, one to one (the SplitMix64 finaliser).
#[inline]
pub const fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// XXH3 of `bytes`, bound to `seed`: the same bytes do not pass under another seed.
///
/// The seed is folded in afterwards because seeded XXH3 derives a new secret for every long input.
#[inline]
pub fn checksum(bytes: &[u8], seed: u64) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes) ^ mix(seed)
}

/// [`checksum`] of two words. Because the length is a constant, it compiles to about a dozen instructions.
#[inline(always)]
pub(crate) fn checksum_of_pair(words: [u64; 2], seed: u64) -> u64 {
    twox_hash::XxHash3_64::oneshot(words.map(u64::to_le_bytes).as_flattened()) ^ mix(seed)
}

/// The checksum that the same bytes have under another seed.
#[inline]
pub(crate) fn reseed(check: u64, old: u64, new: u64) -> u64 {
    check ^ mix(old) ^ mix(new)
}
