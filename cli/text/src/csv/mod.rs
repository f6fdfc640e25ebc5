//! Two-column CSV (RFC 4180), in which a backslash is an ordinary character.
//!
//! A record that plain CSV cannot carry safely is written with the escapes of record lines, and says so in a
//! third column. Escapes are undone only in such rows, so a spreadsheet's `C:\temp` stays as it is.
//!
//! The `csv` crate accepts every input by design: an unclosed quote silently takes the rest of the file as
//! one value, in unbounded memory. So the reader is our own, and the tests compare it with that crate.

mod delimiter;
mod read;
mod write;

pub use delimiter::{Delimiter, choose_delimiter};
pub use read::read_row;
pub use write::write_row;

/// The third column of a row whose key and value are escaped.
const ESCAPED_MARK: &[u8] = b"farleaf:escaped";
