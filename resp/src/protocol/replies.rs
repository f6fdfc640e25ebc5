//! Writing replies. A client's bytes go only into bulk strings, or into error lines without their line ends.

use crate::fault::Fault;
use crate::number::format_score;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// The replies that a client has yet to get.
#[derive(Default)]
pub struct Replies {
    pub bytes: Vec<u8>,
    pub dialect: Dialect,
}

impl Replies {
    /// A place to come back to.
    pub fn mark(&self) -> usize {
        self.bytes.len()
    }

    pub fn rewind(&mut self, mark: usize) {
        self.bytes.truncate(mark);
    }

    pub fn is_resp3(&self) -> bool {
        self.dialect == Dialect::Resp3
    }

    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, status: &'static str) {
        self.line(b'+', status.as_bytes());
    }

    pub fn error(&mut self, fault: Fault) {
        let line: Vec<_> = fault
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

    /// Puts what `write` writes at `mark`: the head of a list whose length was not known there.
    pub fn insert(&mut self, mark: usize, write: impl FnOnce(&mut Self)) {
        let mut head = Self { bytes: Vec::new(), dialect: self.dialect };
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
