//! Converts a file's bytes to UTF-8, one block at a time.
//!
//! The encoding is detected from the byte-order mark, or from the zero bytes of UTF-16 that has no mark. A
//! legacy code page such as Latin-1 cannot be identified from its bytes, so it is refused. On an error, the
//! caller first gets all the text that precedes it, and so can tell on which line the error is.

use std::io::{ErrorKind, Read};

use crate::Cause;

const BLOCK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

/// What to do with bytes that are not UTF-8.
#[derive(Clone, Copy, PartialEq)]
pub enum Invalid {
    Refuse,
    Replace,
}

pub struct Decoder<R> {
    input: R,
    invalid: Invalid,
    encoding: Option<Encoding>,
    block: Box<[u8]>,
    /// How much of `block` is read and not yet decoded.
    buffered: usize,
    ended: bool,
    error: Option<Cause>,
}

impl<R: Read> Decoder<R> {
    pub fn new(input: R, invalid: Invalid) -> Self {
        let block = vec![0; BLOCK_BYTES].into();
        Self { input, invalid, encoding: None, block, buffered: 0, ended: false, error: None }
    }

    /// Appends whole characters to `text`. Returns false if there are no more, at the end or at an error.
    pub fn decode_more(&mut self, text: &mut Vec<u8>) -> bool {
        let before = text.len();
        while text.len() == before && !self.ended && self.error.is_none() {
            self.error = self.decode_block(text).err();
            if text[before..].contains(&0) {
                text.truncate(before + text[before..].iter().take_while(|&&byte| byte != 0).count());
                self.error = Some(Cause::Nul);
            }
        }
        text.len() > before
    }

    /// Call this once `decode_more` has returned false. It returns the error that stopped decoding, if any.
    pub fn finish(&mut self) -> Result<(), Cause> {
        self.ended = true;
        self.error.take().map_or(Ok(()), Err)
    }

    fn decode_block(&mut self, text: &mut Vec<u8>) -> Result<(), Cause> {
        match self.input.read(&mut self.block[self.buffered..]) {
            Ok(0) => self.ended = true,
            Ok(count) => self.buffered += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            Err(error) => return Err(Cause::Io(error)),
        }
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None if self.buffered < 4 && !self.ended => return Ok(()),
            None => *self.encoding.insert(detect(&self.block[..self.buffered])?),
        };
        let used = match encoding {
            Encoding::Utf8 => self.copy_utf8(text)?,
            Encoding::Utf16(unit) => self.convert_utf16(unit, text)?,
        };
        self.block.copy_within(used..self.buffered, 0);
        self.buffered -= used;
        Ok(())
    }

    /// Returns how many bytes of the block it used. A character that the block's end cuts in two is left for
    /// the next call.
    fn copy_utf8(&self, text: &mut Vec<u8>) -> Result<usize, Cause> {
        let mut rest = &self.block[..self.buffered];
        while let Err(error) = str::from_utf8(rest) {
            let (valid, broken) = rest.split_at(error.valid_up_to());
            text.extend_from_slice(valid);
            if error.error_len().is_none() && !self.ended {
                return Ok(self.buffered - broken.len());
            }
            if self.invalid == Invalid::Refuse {
                return Err(Cause::NotUtf8(broken[0]));
            }
            text.extend_from_slice("\u{fffd}".as_bytes());
            rest = &broken[1..];
        }
        text.extend_from_slice(rest);
        Ok(self.buffered)
    }

    /// Returns how many bytes of the block it used. `unit` reads a code unit in the file's byte order.
    fn convert_utf16(&self, unit: fn([u8; 2]) -> u16, text: &mut Vec<u8>) -> Result<usize, Cause> {
        let (mut pairs, _) = self.block[..self.buffered].as_chunks();
        if let Some((&last, others)) = pairs.split_last()
            && (0xd800..0xdc00).contains(&unit(last))
        {
            // The other half of this surrogate pair is in the next block.
            pairs = others;
        }
        for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
            let character = character.map_err(|_| Cause::BrokenUtf16)?;
            text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        let used = pairs.len() * 2;
        if self.ended && used < self.buffered { Err(Cause::BrokenUtf16) } else { Ok(used) }
    }
}

fn detect(start: &[u8]) -> Result<Encoding, Cause> {
    match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(Cause::Utf32),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0xff, 0, ..] => Ok(Encoding::Utf16(u16::from_le_bytes)),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0xff, ..] => Ok(Encoding::Utf16(u16::from_be_bytes)),
        _ => Ok(Encoding::Utf8),
    }
}
