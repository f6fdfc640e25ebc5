//! The bytes on a `tcp` link. Everything is a multiple of 8 bytes, and little-endian.
//!
//! ```text
//! request                                              reply
//! | 1: u32 | len: u32 | remote |                       len bytes        READ
//! | 2      | len      | remote | len bytes |           nothing          WRITE
//! | 3      | 8        | remote | expected | new |      the old word     CAS
//! | 4      | 8        | remote | add |                 the old word     FAA
//! | 5      | 0        |                                ACK              end of a batch
//! ```
//!
//! A frame is one verb, not one batch, so the server needs room for only one verb however long a batch is.

use crate::{Role, Verb};

pub const ACK: [u8; 8] = *b"farleaf\n";
/// No verb is longer than the largest buffer.
pub const PAYLOAD_BYTES_MAX: usize = Role::Bulk.bytes();
pub const FRAME_BYTES_MAX: usize = 16 + PAYLOAD_BYTES_MAX;

const READ: u32 = 1;
const WRITE: u32 = 2;
const COMPARE_SWAP: u32 = 3;
const FETCH_ADD: u32 = 4;
const END: u32 = 5;

#[derive(Debug, PartialEq)]
pub enum Frame<'a> {
    /// A verb whose `local` is 0, and the bytes of a WRITE. Its addresses are not checked yet.
    Verb(Verb, &'a [u8]),
    End,
}

pub fn encode(verb: Verb, buffer: &[u8], out: &mut Vec<u8>) {
    let (remote, local, len) = verb.span();
    let mut put = |code, operands: &[u64]| {
        for word in [u64::from(code) | (len as u64) << 32, remote].iter().chain(operands) {
            out.extend_from_slice(&word.to_le_bytes());
        }
    };
    match verb {
        Verb::Read { .. } => put(READ, &[]),
        Verb::CompareSwap { expected, new, .. } => put(COMPARE_SWAP, &[expected, new]),
        Verb::FetchAdd { add, .. } => put(FETCH_ADD, &[add]),
        Verb::Write { .. } => {
            put(WRITE, &[]);
            out.extend_from_slice(&buffer[local..][..len]);
        }
    }
}

pub fn encode_end(out: &mut Vec<u8>) {
    out.extend_from_slice(&u64::from(END).to_le_bytes());
}

/// Takes one frame off the front of `input`, unless it is incomplete.
pub fn parse<'a>(input: &mut &'a [u8]) -> Result<Option<Frame<'a>>, &'static str> {
    let Some(header) = input.first_chunk().copied().map(u64::from_le_bytes) else { return Ok(None) };
    let (code, len) = (header as u32, (header >> 32) as usize);
    let frame_bytes = match (code, len) {
        (READ, ..=PAYLOAD_BYTES_MAX) => 16,
        (WRITE, ..=PAYLOAD_BYTES_MAX) => 16 + len,
        (COMPARE_SWAP, 8) => 32,
        (FETCH_ADD, 8) => 24,
        (END, 0) => 8,
        _ => return Err("a frame has an unknown code or a wrong length"),
    };
    let Some(frame) = input.split_off(..frame_bytes) else { return Ok(None) };
    let word = |index: usize| u64::from_le_bytes(frame.as_chunks().0[index]);
    Ok(Some(match code {
        READ => Frame::Verb(Verb::Read { remote: word(1), local: 0, len }, &[]),
        WRITE => Frame::Verb(Verb::Write { remote: word(1), local: 0, len }, &frame[16..]),
        COMPARE_SWAP => {
            Frame::Verb(Verb::CompareSwap { remote: word(1), local: 0, expected: word(2), new: word(3) }, &[])
        }
        FETCH_ADD => Frame::Verb(Verb::FetchAdd { remote: word(1), local: 0, add: word(2) }, &[]),
        _ => Frame::End,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_verb(rng: &mut fastrand::Rng) -> Verb {
        let (remote, local, len) = (rng.u64(..), 0, rng.usize(..=8) * 8);
        match rng.u8(..4) {
            0 => Verb::Read { remote, local, len },
            1 => Verb::Write { remote, local, len },
            2 => Verb::CompareSwap { remote, local, expected: rng.u64(..), new: rng.u64(..) },
            _ => Verb::FetchAdd { remote, local, add: rng.u64(..) },
        }
    }

    #[test]
    fn a_frame_parses_to_its_verb_and_no_prefix_of_it_parses() {
        let mut rng = fastrand::Rng::with_seed(1);
        let buffer: Vec<u8> = (0..64).collect();
        for _ in 0..2_000 {
            let (verb, mut bytes) = (random_verb(&mut rng), Vec::new());
            encode(verb, &buffer, &mut bytes);
            assert!((0..bytes.len()).all(|cut| parse(&mut &bytes[..cut]) == Ok(None)));
            encode_end(&mut bytes);
            let payload = if let Verb::Write { len, .. } = verb { &buffer[..len] } else { &[] };
            let mut input = &bytes[..];
            assert_eq!(parse(&mut input), Ok(Some(Frame::Verb(verb, payload))));
            assert_eq!(parse(&mut input), Ok(Some(Frame::End)));
            assert!(input.is_empty());
        }
    }

    #[test]
    fn fuzz_damaged_frames_are_refused_or_mean_exactly_their_bytes() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut refused, mut parsed) = (0, 0);
        for _ in 0..20_000 {
            let mut bytes = Vec::new();
            (0..4).for_each(|_| encode(random_verb(&mut rng), &[7; 64], &mut bytes));
            for _ in 0..3 {
                let at = rng.usize(..bytes.len());
                bytes[at] = rng.u8(..);
            }
            let (mut input, mut again) = (&bytes[..], Vec::new());
            while let Some(frame) = parse(&mut input).inspect_err(|_| refused += 1).ok().flatten() {
                parsed += 1;
                match frame {
                    Frame::Verb(verb, payload) => encode(verb, payload, &mut again),
                    Frame::End => encode_end(&mut again),
                }
            }
            assert_eq!(again, bytes[..bytes.len() - input.len()]);
        }
        assert!(refused > 1_000 && parsed > 1_000);
    }

    #[test]
    fn an_oversized_frame_is_refused_by_its_header() {
        for code in [READ, WRITE] {
            let header = u64::from(code) | (PAYLOAD_BYTES_MAX as u64 + 8) << 32;
            assert!(parse(&mut &header.to_le_bytes()[..]).is_err());
        }
    }
}
