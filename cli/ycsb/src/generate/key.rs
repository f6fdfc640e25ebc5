//! Turns record numbers into keys, exactly as YCSB does.

use crate::Workload;
use crate::workload::KEY_PREFIX;

/// FNV-1a over the number's bytes, made positive as YCSB's Java does.
#[inline]
pub fn scramble(number: u64) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    number.to_le_bytes().into_iter().fold(0xcbf2_9ce4_8422_2325, step).cast_signed().unsigned_abs()
}

/// Replaces `key` with the key of record `number`.
#[inline]
pub fn write_key(workload: &Workload, number: u64, key: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(if workload.hashed_keys { scramble(number) } else { number });
    key.clear();
    key.extend_from_slice(KEY_PREFIX);
    key.resize(KEY_PREFIX.len() + workload.key_digits_min.saturating_sub(digits.len()), b'0');
    key.extend_from_slice(digits.as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_those_of_ycsb() {
        let key = |overrides: &[&str], number| {
            let mut key = b"left over".to_vec();
            write_key(&Workload::open("a", overrides).unwrap(), number, &mut key);
            String::from_utf8(key).unwrap()
        };
        assert_eq!(key(&[], 0), "user6284781860667377211");
        assert_eq!(key(&["zeropadding=20"], 1), "user08517097267634966620");
        assert_eq!(key(&["insertorder=ordered"], 50), "user50");
        assert_eq!(key(&["insertorder=ordered", "zeropadding=8"], 5), "user00000005");
    }
}
