//! Backslash escapes, which carry any bytes through UTF-8 text.
//!
//! They are `\t`, `\n`, `\r`, `\\`, and `\xHH` for a byte that is not UTF-8 or is part of a control
//! character, so that printing a record cannot drive a terminal.

use std::io::{self, Write};

use crate::Cause;

/// The bytes as they appear in a record line, for messages.
pub fn escaped(bytes: &[u8]) -> String {
    let mut text = Vec::new();
    write_escaped(&mut text, bytes).expect("a vector takes every write");
    String::from_utf8_lossy(&text).into_owned()
}

/// Writes `bytes`, escaping backslashes, control characters and bytes that are not UTF-8.
pub fn write_escaped(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    // Most fields are plain ASCII. This uses `fold` and not `all`, because the compiler vectorises only a
    // loop that has no early exit.
    if bytes.iter().fold(true, |plain, &byte| plain & matches!(byte, b' '..=b'~') & (byte != b'\\')) {
        return out.write_all(bytes);
    }
    for chunk in bytes.utf8_chunks() {
        let text = chunk.valid();
        let mut written = 0;
        for (at, special) in text.match_indices(|character: char| character == '\\' || character.is_control())
        {
            out.write_all(&text.as_bytes()[written..at])?;
            special.bytes().try_for_each(|byte| write_escape(out, byte))?;
            written = at + special.len();
        }
        out.write_all(&text.as_bytes()[written..])?;
        chunk.invalid().iter().try_for_each(|&byte| write_escape(out, byte))?;
    }
    Ok(())
}

/// Like [`write_escaped`], but always escapes the first byte. That keeps a reader or a spreadsheet from
/// taking the start of the field for a quote, a formula or a byte-order mark.
pub fn write_with_first_byte_escaped(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    let Some((&first, rest)) = bytes.split_first() else { return Ok(()) };
    write_escape(out, first)?;
    write_escaped(out, rest)
}

fn write_escape(out: &mut impl Write, byte: u8) -> io::Result<()> {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    match byte {
        b'\t' => out.write_all(b"\\t"),
        b'\n' => out.write_all(b"\\n"),
        b'\r' => out.write_all(b"\\r"),
        b'\\' => out.write_all(b"\\\\"),
        _ => out.write_all(&[b'\\', b'x', digit(byte >> 4), digit(byte & 15)]),
    }
}

/// Decodes one escape, whose backslash has been consumed. `next` supplies the bytes after it.
pub fn read_escape(mut next: impl FnMut() -> Result<Option<u8>, Cause>) -> Result<u8, Cause> {
    match next()? {
        Some(b't') => Ok(b'\t'),
        Some(b'n') => Ok(b'\n'),
        Some(b'r') => Ok(b'\r'),
        Some(b'\\') => Ok(b'\\'),
        Some(b'x') => {
            let mut digit = || next()?.and_then(|byte| char::from(byte).to_digit(16)).ok_or(Cause::BadEscape);
            Ok((digit()? << 4 | digit()?) as u8)
        }
        _ => Err(Cause::BadEscape),
    }
}

/// Decodes all the escapes in `bytes`. The result is never longer, so it needs no second buffer.
pub fn unescape_in_place(bytes: &mut Vec<u8>) -> Result<(), Cause> {
    let (mut read, mut written) = (0, 0);
    while let Some(&byte) = bytes.get(read) {
        read += 1;
        let next = || Ok(bytes.get(read).copied().inspect(|_| read += 1));
        bytes[written] = if byte == b'\\' { read_escape(next)? } else { byte };
        written += 1;
    }
    bytes.truncate(written);
    Ok(())
}
