//! The `lines` format: `KEY<TAB>VALUE`, with backslash escapes.
//!
//! A reader skips a line of only spaces and tabs as blank. A record with an empty key and a blank value would
//! look like such a line, so its key is written as `\&`, an escape that stands for no bytes.

use std::io::{self, Read, Write};

use crate::Cause;
use crate::escape::{read_escape, write_escaped, write_with_first_byte_escaped};
use crate::row::{COLUMNS_MAX, Field, Row, is_blank};
use crate::source::{BYTE_ORDER_MARK, Source};

/// Reads one line into `row`, and returns false if it is blank. Unless `decodes_escapes`, a backslash is an
/// ordinary character.
pub fn read_row(source: &mut Source<impl Read>, row: &mut Row, decodes_escapes: bool) -> Result<bool, Cause> {
    let has_tab = read_field(source, &mut row.key, decodes_escapes, &mut row.has_escapes)?;
    if has_tab && read_field(source, &mut row.value, decodes_escapes, &mut row.has_escapes)? {
        skip_empty_columns(source)?;
    }
    // Without escapes there is no other way to write a real quote, so such a line only gets a warning.
    let refuses_quotes = decodes_escapes && !row.has_escapes;
    match (row.is_blank() && !row.has_escapes, has_tab) {
        (true, _) => Ok(false),
        _ if refuses_quotes && is_quoted(&row.key.bytes, &row.value.bytes) => Err(Cause::QuotedLine),
        (false, true) => Ok(true),
        (false, false) => Err(Cause::NoTab),
    }
}

/// Whether a row almost certainly has a spreadsheet's quoting. The reader refuses such a row, and so the
/// writer escapes its first byte.
fn is_quoted(key: &[u8], value: &[u8]) -> bool {
    matches!((key, value), ([b'"', .., b'"'], [b'"', .., b'"']))
        || has_doubled_quotes(key)
        || has_doubled_quotes(value)
}

/// Whether `field` is how a spreadsheet saves text that has quotes in it.
fn has_doubled_quotes(field: &[u8]) -> bool {
    let [b'"', text @ .., b'"'] = field else { return false };
    text.contains(&b'"') && quotes_come_in_pairs(text)
}

fn quotes_come_in_pairs(text: &[u8]) -> bool {
    text.chunk_by(|a, b| a == b).all(|run| run[0] != b'"' || run.len().is_multiple_of(2))
}

/// Whether a spreadsheet could have quoted `field`. The closing quote is on a later line if the cell holds
/// a line break.
pub fn may_be_quoted(field: &Field) -> bool {
    let [b'"', text @ ..] = &field.bytes[..] else { return false };
    field.opens_with_quote
        && (quotes_come_in_pairs(text) || text.strip_suffix(b"\"").is_some_and(quotes_come_in_pairs))
}

/// Reads up to the next tab or line break, and returns true if it was a tab. It sets `has_escapes` if it
/// decodes an escape.
fn read_field(
    source: &mut Source<impl Read>,
    field: &mut Field,
    decodes_escapes: bool,
    has_escapes: &mut bool,
) -> Result<bool, Cause> {
    let Field { bytes, limit, too_long, opens_with_quote } = field;
    *opens_with_quote = source.peek()? == Some(b'"');
    let stops = |byte| byte == b'\t' || (byte == b'\\' && decodes_escapes);
    loop {
        let stop = source.take_until(stops, bytes, *limit, || too_long(*limit))?;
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

/// Consumes the rest of the line, which may hold only the empty columns with which spreadsheets pad a row.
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

/// Writes one record, in a form that [`read_row`] neither skips nor refuses.
pub fn write_row(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    if !is_blank(key, value) && !is_quoted(key, value) && !key.starts_with(BYTE_ORDER_MARK) {
        write_escaped(out, key)?;
    } else if key.is_empty() {
        out.write_all(b"\\&")?;
    } else {
        write_with_first_byte_escaped(out, key)?;
    }
    out.write_all(b"\t")?;
    write_escaped(out, value)?;
    out.write_all(b"\n")
}
