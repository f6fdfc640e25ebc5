//! Java properties files, the syntax of YCSB's workloads.
//!
//! It departs from `java.util.Properties` in two ways. Space around a value is dropped, since nobody can see
//! it. Bytes that are not UTF-8 become U+FFFD, so a Latin-1 comment does no harm.

use std::io::Read;

use crate::decode::Invalid;
use crate::source::Source;
use crate::{Cause, Error};

const FILE_BYTES_MAX: usize = 1 << 20;

/// One `name=value` setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Property {
    /// The line on which it starts, counted from 1.
    pub line: u64,
    /// The name, unescaped.
    pub name: String,
    /// The value, unescaped.
    pub value: String,
}

/// Reads a properties file of up to 1 MiB, in order and with repeats kept.
pub fn read_properties(input: impl Read) -> Result<Vec<Property>, Error> {
    let mut properties = Vec::new();
    let mut lines = read_lines(input)?.into_iter().zip(1..);
    while let Some((mut text, line)) = lines.next() {
        if text.is_empty() || text.starts_with(['#', '!']) {
            continue;
        }
        let mut continued = continues(&text);
        while continued {
            text.pop();
            let (next, _) = lines.next().unwrap_or_default();
            continued = continues(&next);
            text.push_str(&next);
        }
        let (name, value) = split(&text);
        let unescape = |text| unescape(text).map_err(|cause| Error { line, cause });
        properties.push(Property { line, name: unescape(name)?, value: unescape(value)? });
    }
    Ok(properties)
}

fn read_lines(input: impl Read) -> Result<Vec<String>, Error> {
    // The limit is on the bytes before decoding, so that it also stops an endless run of byte-order marks.
    let mut input = input.take(FILE_BYTES_MAX as u64 + 1);
    let mut source = Source::new(&mut input, Invalid::Replace);
    let mut lines = Vec::new();
    let too_long = || Cause::FileTooLong(FILE_BYTES_MAX);
    let mut read_all = || {
        while source.start_line()? {
            let mut line = Vec::new();
            source.take_until(|_| false, &mut line, FILE_BYTES_MAX, too_long)?;
            lines.push(String::from_utf8_lossy(&line).trim().to_owned());
        }
        Ok(())
    };
    let outcome = read_all();
    let line = source.line();
    let outcome = if input.limit() == 0 { Err(too_long()) } else { outcome };
    outcome.map(|()| lines).map_err(|cause| Error { line, cause })
}

/// Whether the line ends in an unescaped backslash, which joins the next line to it.
fn continues(line: &str) -> bool {
    line.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1
}

/// Splits a line into name and value. The name ends at the first `=`, `:` or space that is not escaped.
fn split(text: &str) -> (&str, &str) {
    let mut escaped = false;
    let end = text.find(|character: char| {
        let ends = !escaped && (matches!(character, '=' | ':') || character.is_whitespace());
        escaped = !escaped && character == '\\';
        ends
    });
    let (name, rest) = text.split_at(end.unwrap_or(text.len()));
    let rest = rest.trim_start();
    (name, rest.strip_prefix(['=', ':']).unwrap_or(rest).trim())
}

/// Decodes Java's escapes. It collects UTF-16 code units, because two `\u` escapes can form one character.
fn unescape(text: &str) -> Result<String, Cause> {
    let mut units = Vec::new();
    let mut characters = text.chars();
    while let Some(mut character) = characters.next() {
        if character == '\\' {
            character = match characters.next() {
                Some('t') => '\t',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('f') => '\x0c',
                Some('u') => {
                    let unit =
                        (0..4).try_fold(0, |unit, _| Some(unit << 4 | characters.next()?.to_digit(16)?));
                    units.push(unit.ok_or(Cause::BadUnicodeEscape)? as u16);
                    continue;
                }
                Some(other) => other,
                None => break,
            };
        }
        units.extend_from_slice(character.encode_utf16(&mut [0; 2]));
    }
    Ok(String::from_utf16_lossy(&units))
}
