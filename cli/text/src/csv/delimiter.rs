//! Finds out what separates the columns, and refuses to guess when two readings are possible.

use std::io::Read;

use crate::Cause;
use crate::source::Source;

const SAMPLE_BYTES: usize = 64 << 10;

/// What separates the columns of a CSV file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Delimiter {
    /// `,`
    Comma = b',',
    /// `;`, which spreadsheets use where the comma is the decimal sign.
    Semicolon = b';',
    /// A tab, with the quoting of CSV and no escapes, as spreadsheets write it.
    Tab = b'\t',
}

impl Delimiter {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Comma => "comma",
            Self::Semicolon => "semicolon",
            Self::Tab => "tab",
        }
    }
}

/// Takes the delimiter from the caller, else from Excel's `sep=` line, else from the first rows.
pub fn choose_delimiter(
    source: &mut Source<impl Read>,
    given: Option<Delimiter>,
    skips_comments: bool,
) -> Result<Delimiter, Cause> {
    let declared = match source.look_ahead(6) {
        [b's', b'e', b'p', b'=', byte, b'\r' | b'\n'] => {
            [Delimiter::Comma, Delimiter::Semicolon, Delimiter::Tab].into_iter().find(|&d| d as u8 == *byte)
        }
        _ => None,
    };
    if declared.is_some() {
        source.skip(5);
    }
    given.or(declared).map_or_else(|| detect(source.look_ahead(SAMPLE_BYTES), skips_comments), Ok)
}

/// Finds the first row in which exactly one of comma, semicolon and tab occurs outside quotes, and returns
/// that one. It fails if there is no such row and some row has several.
fn detect(sample: &[u8], skips_comments: bool) -> Result<Delimiter, Cause> {
    let (mut comma, mut semicolon, mut tab) = (false, false, false);
    let (mut quoted, mut may_open, mut has_text, mut ambiguous) = (false, true, false, false);
    let (mut at_line_start, mut in_comment) = (true, false);
    for &byte in sample.iter().chain(b"\n") {
        let is_line_break = matches!(byte, b'\r' | b'\n');
        in_comment = !is_line_break && (in_comment || (skips_comments && at_line_start && byte == b'#'));
        at_line_start = is_line_break && !quoted;
        if in_comment {
            continue;
        }
        if quoted {
            quoted = byte != b'"';
            continue;
        }
        match byte {
            b'"' => (quoted, has_text) = (may_open, true),
            b',' => comma = true,
            b';' => semicolon = true,
            b'\t' => tab = true,
            b'\r' | b'\n' => {
                match (comma, semicolon, tab) {
                    (true, false, false) => return Ok(Delimiter::Comma),
                    (false, true, false) => return Ok(Delimiter::Semicolon),
                    (false, false, true) if has_text => return Ok(Delimiter::Tab),
                    (false, false, _) => {}
                    _ => ambiguous = true,
                }
                (comma, semicolon, tab, has_text) = (false, false, false, false);
            }
            _ => has_text |= byte != b' ',
        }
        may_open = quoted || matches!(byte, b',' | b';' | b'\t' | b'\r' | b'\n');
    }
    // The sample may have ended inside a long quoted value.
    match (comma, semicolon, tab) {
        _ if ambiguous => Err(Cause::AmbiguousDelimiter),
        (false, true, _) => Ok(Delimiter::Semicolon),
        (false, false, true) => Ok(Delimiter::Tab),
        _ => Ok(Delimiter::Comma),
    }
}
