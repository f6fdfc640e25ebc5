//! A cursor over decoded text that counts lines. LF, CRLF and a lone CR each end one line.

use std::io::Read;

use crate::Cause;
use crate::decode::{Decoder, Invalid};

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Source<R> {
    decoder: Decoder<R>,
    /// Decoded text. The part before `position` has been consumed.
    text: Vec<u8>,
    position: usize,
    line: u64,
    /// Whether the last byte was a CR, so that an LF after it does not count as another line.
    after_cr: bool,
}

impl<R: Read> Source<R> {
    pub fn new(input: R, invalid: Invalid) -> Self {
        Self {
            decoder: Decoder::new(input, invalid),
            text: Vec::new(),
            position: 0,
            line: 1,
            after_cr: false,
        }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    /// The decoded text that has not been consumed, after decoding more if there is none. It ends on a whole
    /// character, and is empty only at the end of the file.
    fn fill(&mut self) -> Result<&[u8], Cause> {
        if self.position == self.text.len() {
            self.text.clear();
            self.position = 0;
            if !self.decoder.decode_more(&mut self.text) {
                self.decoder.finish()?;
            }
        }
        Ok(&self.text[self.position..])
    }

    /// The next `bytes` of text, without consuming them. There are fewer if the file ends or has an encoding
    /// error before that.
    pub fn look_ahead(&mut self, bytes: usize) -> &[u8] {
        while self.text.len() - self.position < bytes && self.decoder.decode_more(&mut self.text) {}
        let ahead = &self.text[self.position..];
        &ahead[..bytes.min(ahead.len())]
    }

    /// Consumes text that the caller has peeked at. It must hold no line break, since lines are not counted
    /// here.
    pub fn skip(&mut self, bytes: usize) {
        self.position += bytes;
        self.after_cr &= bytes == 0;
    }

    pub fn peek(&mut self) -> Result<Option<u8>, Cause> {
        Ok(self.fill()?.first().copied())
    }

    pub fn next_byte(&mut self) -> Result<Option<u8>, Cause> {
        let byte = self.peek()?;
        self.position += usize::from(byte.is_some());
        self.line += u64::from(byte == Some(b'\r') || (byte == Some(b'\n') && !self.after_cr));
        self.after_cr = byte == Some(b'\r');
        Ok(byte)
    }

    /// Moves to the text of the next line, and returns false if there is none. It skips a byte-order mark at
    /// the start of any line, because concatenating files puts one there.
    pub fn start_line(&mut self) -> Result<bool, Cause> {
        if self.after_cr && self.peek()? == Some(b'\n') {
            self.next_byte()?;
        }
        while self.fill()?.starts_with(BYTE_ORDER_MARK) {
            self.skip(BYTE_ORDER_MARK.len());
        }
        Ok(self.peek()?.is_some())
    }

    /// Discards the rest of the line, with its line break.
    pub fn skip_line(&mut self) -> Result<(), Cause> {
        while !matches!(self.next_byte()?, None | Some(b'\r' | b'\n')) {}
        Ok(())
    }

    /// Appends text to `out` until it meets a line break or a byte for which `stops` is true. It consumes and
    /// returns that byte, or returns `None` at the end of the file. It fails with `too_long` if `out` would
    /// grow beyond `limit`.
    pub fn take_until(
        &mut self,
        stops: impl Fn(u8) -> bool,
        out: &mut Vec<u8>,
        limit: usize,
        too_long: impl Fn() -> Cause,
    ) -> Result<Option<u8>, Cause> {
        loop {
            let text = self.fill()?;
            let stop = text.iter().position(|&byte| matches!(byte, b'\r' | b'\n') || stops(byte));
            let run = stop.unwrap_or(text.len());
            if out.len() + run > limit {
                return Err(too_long());
            }
            out.extend_from_slice(&text[..run]);
            self.skip(run);
            if stop.is_some() || run == 0 {
                return self.next_byte();
            }
        }
    }
}
