//! An incremental parser of requests.
//!
//! It copies no argument, looks at no byte twice however the input is cut up, and allocates nothing for a
//! length that the client has only announced.

use std::fmt;
use std::ops::Range;

use super::number::parse_integer;
use super::{Args, inline};

/// The longest inline command, or line that gives a length.
const LINE_BYTES_MAX: usize = 64 << 10;
/// After a request with more arguments than this, the list of their places shrinks again.
const SPANS_KEPT: usize = 1024;

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limits {
    /// Ten arguments of 16 KiB: enough to give a password.
    Unauthenticated,
    /// 2^20 arguments of up to 512 MiB, and 1 GiB in all.
    Authenticated,
}

impl Limits {
    /// The most arguments.
    pub const ARGUMENTS_MAX: usize = 1 << 20;
    /// The longest argument.
    pub const BULK_BYTES_MAX: usize = 512 << 20;
    /// The longest request.
    pub const REQUEST_BYTES_MAX: usize = 1 << 30;
}

/// Input that is not a request. The start of the next one cannot be found, so the connection has to close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    /// What is wrong, in Redis's words.
    Malformed(&'static str),
    /// An argument starts with this byte instead of `$`.
    NotBulk(u8),
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed(what) => write!(f, "Protocol error: {what}"),
            Self::NotBulk(byte) => write!(f, "Protocol error: expected '$', got '{}'", byte.escape_ascii()),
        }
    }
}

impl std::error::Error for ProtocolError {}

use ProtocolError::Malformed;

/// Finds one request after another.
#[derive(Debug, Default)]
pub struct Parser {
    /// The number of arguments, once the request has announced it.
    arguments: Option<usize>,
    /// The length of the argument at `position`, once it has been announced.
    bulk_bytes: Option<usize>,
    /// How much of the request has been understood.
    position: usize,
    /// How many bytes after `position` have been searched for a line feed without finding one.
    searched: usize,
    spans: Vec<Range<usize>>,
    /// The words of an inline command, without their quoting.
    words: Vec<u8>,
}

impl Parser {
    /// The request at the start of `input` and its length, or `None` if it is not all there. In that case,
    /// call again with the same bytes and more.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: Limits,
    ) -> Result<Option<(Args<'a>, usize)>, ProtocolError> {
        if self.position == 0 {
            self.spans.clear();
            self.spans.shrink_to(SPANS_KEPT);
        }
        let bytes = match input.first() {
            Some(b'*') if self.array(input, limits)? => input,
            Some(b'*') | None => return Ok(None),
            Some(_) if self.inline(input)? => &self.words,
            Some(_) => return Ok(None),
        };
        self.arguments = None;
        Ok(Some((Args { bytes, spans: &self.spans }, std::mem::take(&mut self.position))))
    }

    /// The memory that it has allocated.
    pub fn memory_bytes(&self) -> usize {
        self.spans.capacity() * size_of::<Range<usize>>() + self.words.capacity()
    }

    /// Frees that memory, unless it is in the middle of a request.
    pub fn release_memory(&mut self) {
        if self.position == 0 {
            (self.spans, self.words) = Default::default();
        }
    }

    #[inline]
    fn array(&mut self, input: &[u8], limits: Limits) -> Result<bool, ProtocolError> {
        let arguments = match self.arguments {
            Some(arguments) => arguments,
            None => {
                let Some(line) = self.line(input, "too big mbulk count string")? else { return Ok(false) };
                *self.arguments.insert(argument_count(line, limits)?)
            }
        };
        while self.spans.len() < arguments {
            let bulk_bytes = match self.bulk_bytes.take() {
                Some(bytes) => bytes,
                None => {
                    let Some(line) = self.line(input, "too big bulk count string")? else { return Ok(false) };
                    bulk_length(line, limits)?
                }
            };
            let end = self.position + bulk_bytes;
            match input.get(end..end + 2) {
                _ if end > Limits::REQUEST_BYTES_MAX => return Err(Malformed("the request is over 1 GiB")),
                Some(b"\r\n") => self.spans.push(self.position..end),
                Some(_) => return Err(Malformed("an argument is longer than its bulk length")),
                None => {
                    self.bulk_bytes = Some(bulk_bytes);
                    return Ok(false);
                }
            }
            self.position = end + 2;
        }
        Ok(true)
    }

    fn inline(&mut self, input: &[u8]) -> Result<bool, ProtocolError> {
        let Some(line) = self.line(input, "too big inline request")? else { return Ok(false) };
        self.words.clear();
        inline::split(&line[..line.len() - 1], &mut self.words, &mut self.spans)
            .ok_or(Malformed("unbalanced quotes in request"))?;
        Ok(true)
    }

    /// Moves past the line at `position`, and returns it with its line feed.
    #[inline]
    fn line<'a>(
        &mut self,
        input: &'a [u8],
        too_long: &'static str,
    ) -> Result<Option<&'a [u8]>, ProtocolError> {
        let window = &input[self.position..input.len().min(self.position + LINE_BYTES_MAX)];
        let Some(end) = window[self.searched..].iter().position(|&byte| byte == b'\n') else {
            self.searched = window.len();
            return if window.len() == LINE_BYTES_MAX { Err(Malformed(too_long)) } else { Ok(None) };
        };
        let line = &window[..=std::mem::take(&mut self.searched) + end];
        self.position += line.len();
        Ok(Some(line))
    }
}

#[inline]
fn announced(line: &[u8]) -> Option<i64> {
    parse_integer(line[1..].strip_suffix(b"\r\n")?)
}

#[inline]
fn argument_count(line: &[u8], limits: Limits) -> Result<usize, ProtocolError> {
    match announced(line).and_then(|count| usize::try_from(count.max(0)).ok()) {
        Some(11..=Limits::ARGUMENTS_MAX) if limits == Limits::Unauthenticated => {
            Err(Malformed("unauthenticated multibulk length"))
        }
        Some(count @ ..=Limits::ARGUMENTS_MAX) => Ok(count),
        _ => Err(Malformed("invalid multibulk length")),
    }
}

#[inline]
fn bulk_length(line: &[u8], limits: Limits) -> Result<usize, ProtocolError> {
    if line[0] != b'$' {
        return Err(ProtocolError::NotBulk(line[0]));
    }
    match announced(line).and_then(|bytes| usize::try_from(bytes).ok()) {
        Some(16385..=Limits::BULK_BYTES_MAX) if limits == Limits::Unauthenticated => {
            Err(Malformed("unauthenticated bulk length"))
        }
        Some(bytes @ ..=Limits::BULK_BYTES_MAX) => Ok(bytes),
        _ => Err(Malformed("invalid bulk length")),
    }
}
