//! Commands typed as a line of words, with Redis's quoting.

use std::ops::Range;

/// Appends the words of `line` to `bytes`, and their places to `spans`. `None` if the quotes are unbalanced.
pub fn split(mut line: &[u8], bytes: &mut Vec<u8>, spans: &mut Vec<Range<usize>>) -> Option<()> {
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(());
        }
        let start = bytes.len();
        line = word(line, bytes)?;
        spans.push(start..bytes.len());
    }
}

/// Copies one word, and returns what follows it.
fn word<'a>(mut line: &'a [u8], out: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        match line.split_off_first() {
            None | Some(b' ' | b'\t' | b'\r') => return Some(line),
            Some(&quote @ (b'"' | b'\'')) => {
                return quoted(line, quote, out)
                    .filter(|rest| rest.first().is_none_or(u8::is_ascii_whitespace));
            }
            Some(&byte) => out.push(byte),
        }
    }
}

fn quoted<'a>(mut line: &'a [u8], quote: u8, out: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let byte;
        (byte, line) = match (quote, line) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let Some((high, low)) = hex(high).zip(hex(low)) =>
            {
                (high << 4 | low, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        out.push(byte);
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => other,
    }
}
