//! `KEY<TAB>VALUE` lines, with backslash escapes.
//!
//! A line of only spaces and tabs is blank. So that the record with an empty key and a blank value is not
//! mistaken for one, its key is written `\&`, an escape for nothing.

use std::io::{self, Read, Write};

use crate::Cause;
use crate::escape::{read_escape, write_disguised, write_escaped};
use crate::row::{COLUMNS_MAX, Field, Row, is_blank};
use crate::source::{BYTE_ORDER_MARK, Source};

/// Reads one line into `row`, and returns false if it is blank.
pub fn read_row(source: &mut Source<impl Read>, row: &mut Row) -> Result<bool, Cause> {
    let mut has_escapes = false;
    let has_tab = read_field(source, &mut row.key, &mut has_escapes)?;
    if has_tab && read_field(source, &mut row.value, &mut has_escapes)? {
        skip_empty_columns(source)?;
    }
    match (row.is_blank() && !has_escapes, has_tab) {
        (true, _) => Ok(false),
        _ if !has_escapes && is_quoted(&row.key.bytes, &row.value.bytes) => Err(Cause::QuotedLine),
        (false, true) => Ok(true),
        (false, false) => Err(Cause::NoTab),
    }
}

/// Whether a row looks quoted by a spreadsheet, whose quotes would be taken for data.
fn is_quoted(key: &[u8], value: &[u8]) -> bool {
    matches!((key, value), ([b'"', .., b'"'], [b'"', .., b'"']))
        || has_doubled_quotes(key)
        || has_doubled_quotes(value)
}

/// Whether `field` is how a spreadsheet saves text that has quotes in it.
fn has_doubled_quotes(field: &[u8]) -> bool {
    let [b'"', text @ .., b'"'] = field else { return false };
    text.contains(&b'"')
        && text.chunk_by(|a, b| a == b).all(|run| run[0] != b'"' || run.len().is_multiple_of(2))
}

/// Returns whether a tab ended the field.
fn read_field(
    source: &mut Source<impl Read>,
    field: &mut Field,
    has_escapes: &mut bool,
) -> Result<bool, Cause> {
    let Field { bytes, limit, too_long } = field;
    loop {
        let stop =
            source.take_until(|byte| matches!(byte, b'\t' | b'\\'), bytes, *limit, || too_long(*limit))?;
        if stop != Some(b'\\') {
            return Ok(stop == Some(b'\t'));
        }
        if !*has_escapes && bytes.is_empty() && source.peek()? == Some(b'&') {
            source.skip(1);
        } else {
            let byte = read_escape(|| source.next_byte())?;
            if bytes.len() == *limit {
                return Err(too_long(*limit));
            }
            bytes.push(byte);
        }
        *has_escapes = true;
    }
}

fn skip_empty_columns(source: &mut Source<impl Read>) -> Result<(), Cause> {
    for _ in 0..COLUMNS_MAX {
        match source.next_byte()? {
            Some(b'\t' | b' ') => {}
            None | Some(b'\r' | b'\n') => return Ok(()),
            Some(_) => break,
        }
    }
    Err(Cause::ExtraTab)
}

pub fn write_row(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    if !is_blank(key, value) && !is_quoted(key, value) && !key.starts_with(BYTE_ORDER_MARK) {
        write_escaped(out, key)?;
    } else if key.is_empty() {
        out.write_all(b"\\&")?;
    } else {
        write_disguised(out, key)?;
    }
    out.write_all(b"\t")?;
    write_escaped(out, value)?;
    out.write_all(b"\n")
}
