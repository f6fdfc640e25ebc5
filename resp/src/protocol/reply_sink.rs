//! Where commands write their replies.
//!
//! A command says what its reply is (an integer, a map of three pairs), and the sink encodes that in the client's
//! version of the protocol. The sink has no connection: whoever runs the command takes the bytes out afterwards.
//! Until then a reply can be taken back, which lets a command run again after a conflict.
//!
//! A client's bytes go only into bulk strings, or into error lines with their line ends replaced, so they cannot
//! be mistaken for another reply.

use super::number::format_score;
use super::{CommandError, buffer};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RespVersion {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// Encoded replies that have not been taken out yet.
#[derive(Default)]
pub struct ReplySink {
    bytes: Vec<u8>,
    pub version: RespVersion,
}

impl ReplySink {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The memory that it has allocated.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// See [`buffer::discard_front`]. Marks from before this call are no longer valid.
    pub fn discard_front(&mut self, done: &mut usize) {
        buffer::discard_front(&mut self.bytes, done);
    }

    /// See [`buffer::shrink`].
    pub fn shrink(&mut self, kept_bytes: usize) {
        buffer::shrink(&mut self.bytes, kept_bytes);
    }

    /// The end of what has been written, for [`Self::rewind`] and [`Self::insert`].
    pub fn mark(&self) -> usize {
        self.bytes.len()
    }

    /// Takes back all that was written after `mark`.
    pub fn rewind(&mut self, mark: usize) {
        self.bytes.truncate(mark);
    }

    pub fn is_resp3(&self) -> bool {
        self.version == RespVersion::Resp3
    }

    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, status: &'static str) {
        self.line(b'+', status.as_bytes());
    }

    pub fn error(&mut self, error: CommandError) {
        let line: Vec<_> = error
            .into_line()
            .iter()
            .map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte })
            .collect();
        self.line(b'-', &line);
    }

    pub fn integer(&mut self, value: impl Into<i64>) {
        let value = value.into();
        self.number(if value < 0 { b":-" } else { b":" }, value.unsigned_abs());
    }

    pub fn count(&mut self, count: usize) {
        self.number(b":", count as u64);
    }

    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.bytes.reserve(bytes.len() + 32);
        self.number(b"$", bytes.len() as u64);
        self.bytes.extend_from_slice(bytes);
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Text for people, which RESP3 clients print as it is.
    pub fn text(&mut self, text: &str) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.number(b"=", text.len() as u64 + 4);
        self.bytes.extend([b"txt:", text.as_bytes(), b"\r\n"].concat());
    }

    pub fn score(&mut self, score: f64) {
        let text = format_score(score);
        if self.is_resp3() { self.line(b',', text.as_bytes()) } else { self.bulk(text) }
    }

    pub fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    pub fn array(&mut self, elements: usize) {
        self.number(b"*", elements as u64);
    }

    pub fn set(&mut self, elements: usize) {
        self.number(if self.is_resp3() { b"~" } else { b"*" }, elements as u64);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.number(b"%", pairs as u64) } else { self.array(2 * pairs) }
    }

    /// Inserts what `write` writes at `mark`. It is for the header of a list whose length is known only at its end.
    pub fn insert(&mut self, mark: usize, write: impl FnOnce(&mut Self)) {
        let mut head = Self { bytes: Vec::new(), version: self.version };
        write(&mut head);
        self.bytes.splice(mark..mark, head.bytes);
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    fn number(&mut self, kind: &[u8], mut value: u64) {
        let (mut line, mut start) = (*b"00000000000000000000\r\n", 19);
        while value >= 10 {
            line[start] += (value % 10) as u8;
            (value, start) = (value / 10, start - 1);
        }
        line[start] += value as u8;
        self.bytes.extend_from_slice(kind);
        self.bytes.extend_from_slice(&line[start..]);
    }
}
