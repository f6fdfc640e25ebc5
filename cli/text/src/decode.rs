//! Turns a file's bytes into UTF-8, a block at a time.
//!
//! The encoding comes from the byte-order mark, or from the zero bytes of unmarked UTF-16. A legacy code page
//! cannot be told from its bytes, so it is refused. The text before a fault is handed over before the fault
//! is, which lets the caller name the line.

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
    held: usize,
    ended: bool,
    fault: Option<Cause>,
}

impl<R: Read> Decoder<R> {
    pub fn new(input: R, invalid: Invalid) -> Self {
        let block = vec![0; BLOCK_BYTES].into();
        Self { input, invalid, encoding: None, block, held: 0, ended: false, fault: None }
    }

    /// Appends whole characters to `text`. Returns false if there are no more, at the end or at a fault.
    pub fn decode_more(&mut self, text: &mut Vec<u8>) -> bool {
        let before = text.len();
        while text.len() == before && !self.ended && self.fault.is_none() {
            self.fault = self.decode_block(text).err();
            if text[before..].contains(&0) {
                text.truncate(before + text[before..].iter().take_while(|&&byte| byte != 0).count());
                self.fault = Some(Cause::Nul);
            }
        }
        text.len() > before
    }

    /// Tells a fault from the end of the file, once `decode_more` has returned false.
    pub fn finish(&mut self) -> Result<(), Cause> {
        self.ended = true;
        self.fault.take().map_or(Ok(()), Err)
    }

    fn decode_block(&mut self, text: &mut Vec<u8>) -> Result<(), Cause> {
        match self.input.read(&mut self.block[self.held..]) {
            Ok(0) => self.ended = true,
            Ok(count) => self.held += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            Err(error) => return Err(Cause::Io(error)),
        }
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None if self.held < 4 && !self.ended => return Ok(()),
            None => *self.encoding.insert(detect(&self.block[..self.held])?),
        };
        let used = match encoding {
            Encoding::Utf8 => self.copy_utf8(text)?,
            Encoding::Utf16(unit) => self.convert_utf16(unit, text)?,
        };
        self.block.copy_within(used..self.held, 0);
        self.held -= used;
        Ok(())
    }

    fn copy_utf8(&self, text: &mut Vec<u8>) -> Result<usize, Cause> {
        let mut rest = &self.block[..self.held];
        while let Err(error) = str::from_utf8(rest) {
            let (valid, broken) = rest.split_at(error.valid_up_to());
            text.extend_from_slice(valid);
            if error.error_len().is_none() && !self.ended {
                return Ok(self.held - broken.len());
            }
            if self.invalid == Invalid::Refuse {
                return Err(Cause::NotUtf8(broken[0]));
            }
            text.extend_from_slice("\u{fffd}".as_bytes());
            rest = &broken[1..];
        }
        text.extend_from_slice(rest);
        Ok(self.held)
    }

    fn convert_utf16(&self, unit: fn([u8; 2]) -> u16, text: &mut Vec<u8>) -> Result<usize, Cause> {
        let (mut pairs, _) = self.block[..self.held].as_chunks();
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
        if self.ended && used < self.held { Err(Cause::BrokenUtf16) } else { Ok(used) }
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
