//! A strict, bounded reader of CSV rows. Line breaks inside quotes are data and are kept as they are.

use std::io::Read;

use super::{Delimiter, ESCAPED_MARK};
use crate::Cause;
use crate::escape::unescape_in_place;
use crate::row::{COLUMNS_MAX, Field, Row};
use crate::source::Source;

/// Reads one row into `row`, and returns false if it is blank.
pub fn read_row(source: &mut Source<impl Read>, row: &mut Row, delimiter: Delimiter) -> Result<bool, Cause> {
    let has_value = read_field(source, &mut row.key, delimiter)?;
    let has_more = has_value && read_field(source, &mut row.value, delimiter)?;
    let escaped = has_more && read_mark(source, delimiter)?;
    row.has_escapes = escaped;
    if row.is_blank() && !escaped {
        return Ok(false);
    }
    for field in [&mut row.key, &mut row.value] {
        if escaped {
            unescape_in_place(&mut field.bytes).map_err(|_| Cause::BadEscapeInMarkedRow)?;
        }
        if field.bytes.len() > field.limit {
            return Err((field.too_long)(field.limit));
        }
    }
    if has_value { Ok(true) } else { Err(Cause::NoDelimiter(delimiter.name())) }
}

/// Reads the columns after the value, and returns whether one marks the row as escaped.
fn read_mark(source: &mut Source<impl Read>, delimiter: Delimiter) -> Result<bool, Cause> {
    let mut column = Field::new(ESCAPED_MARK.len(), Cause::ValueTooLong);
    let mut escaped = false;
    for _ in 0..COLUMNS_MAX {
        column.bytes.clear();
        let has_more = match read_field(source, &mut column, delimiter) {
            Err(Cause::ValueTooLong(_)) => break,
            other => other?,
        };
        match column.bytes.trim_ascii() {
            ESCAPED_MARK => escaped = true,
            [] => {}
            _ => break,
        }
        if !has_more {
            return Ok(escaped);
        }
    }
    Err(Cause::ExtraColumn(delimiter.name()))
}

/// Reads one field, without its quoting. Returns true if a delimiter ended it, and false if the row did.
fn read_field(
    source: &mut Source<impl Read>,
    field: &mut Field,
    delimiter: Delimiter,
) -> Result<bool, Cause> {
    let Field { bytes, limit, too_long, opens_with_quote } = field;
    let delimiter = delimiter as u8;
    let quoted = source.peek()? == Some(b'"');
    *opens_with_quote = quoted;
    source.skip(usize::from(quoted));
    let closer = if quoted { b'"' } else { delimiter };
    // The mark that says whether the row is escaped comes after this field. Until then, allow three more
    // bytes for each backslash, since `\xHH` decodes to one byte. `read_row` applies the exact limit.
    let mut room = *limit;
    loop {
        match source.take_until(|byte| byte == closer || byte == b'\\', bytes, room, || too_long(*limit))? {
            Some(b'\\') => {
                room = room.saturating_add(3).min(limit.saturating_mul(4));
                bytes.push(b'\\');
            }
            // In `a, "b"` the quotes were meant as quoting, but RFC 4180 would make them data.
            _ if !quoted && bytes.trim_ascii_start().starts_with(b"\"") => {
                return Err(Cause::TextOutsideQuotes);
            }
            end if !quoted => return Ok(end == Some(delimiter)),
            None => return Err(Cause::UnclosedQuote),
            Some(b'"') => match source.next_byte()? {
                Some(b'"') => bytes.push(b'"'),
                None | Some(b'\r' | b'\n') => return Ok(false),
                Some(byte) if byte == delimiter => return Ok(true),
                Some(_) => return Err(Cause::TextOutsideQuotes),
            },
            Some(line_break) => bytes.push(line_break),
        }
    }
}
