//! Writes CSV rows that read back exactly, and that a spreadsheet will not run as formulas.

use std::io::{self, Write};

use super::{Delimiter, ESCAPED_MARK};
use crate::escape::{write_escaped, write_with_first_byte_escaped};
use crate::row::is_blank;
use crate::source::BYTE_ORDER_MARK;

pub fn write_row(out: &mut impl Write, key: &[u8], value: &[u8], delimiter: Delimiter) -> io::Result<()> {
    let escaped = is_blank(key, value) || needs_escapes(key) || needs_escapes(value);
    write_field(out, key, escaped)?;
    out.write_all(&[delimiter as u8])?;
    write_field(out, value, escaped)?;
    if escaped {
        out.write_all(&[delimiter as u8])?;
        out.write_all(ESCAPED_MARK)?;
    }
    out.write_all(b"\n")
}

/// Whether plain CSV could not carry the field: it is not UTF-8, holds a control character, or has a special
/// start.
fn needs_escapes(field: &[u8]) -> bool {
    let is_unsafe = |character: char| character.is_control() && !matches!(character, '\t' | '\n');
    let plain = field.iter().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~'));
    has_special_start(field) || !(plain || str::from_utf8(field).is_ok_and(|text| !text.contains(is_unsafe)))
}

/// Whether the field opens like a formula, a byte-order mark or Excel's `sep=` line.
fn has_special_start(field: &[u8]) -> bool {
    match field.trim_ascii_start() {
        [b'=' | b'@', ..] | b"sep=" => true,
        [b'+' | b'-', number @ ..] => !number.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.')),
        _ => field.starts_with(BYTE_ORDER_MARK),
    }
}

fn write_field(out: &mut impl Write, field: &[u8], escaped: bool) -> io::Result<()> {
    // Every possible delimiter is quoted, so that a reader can always detect the real one.
    let quoted =
        field.iter().fold(false, |any, byte| any | matches!(byte, b',' | b';' | b'\t' | b'"' | b'\n'));
    if quoted {
        out.write_all(b"\"")?;
    }
    for (index, part) in field.split(|&byte| byte == b'"').enumerate() {
        if index > 0 {
            out.write_all(b"\"\"")?;
        }
        match escaped {
            true if index == 0 && has_special_start(field) => write_with_first_byte_escaped(out, part)?,
            true => write_escaped(out, part)?,
            false => out.write_all(part)?,
        }
    }
    if quoted { out.write_all(b"\"") } else { Ok(()) }
}
