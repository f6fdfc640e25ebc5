//! All parsing of text that users supply: record lines, CSV, properties files, sizes and durations.
//!
//! A file gives the same data however it was saved (byte-order mark, UTF-16, CRLF, lone CR, blank lines, no
//! final newline). What cannot be read without guessing is refused, with the line and the cause. A valid line
//! that may have been meant differently gets a [`Warning`]. Records stream, so memory is bounded by the
//! [`Limits`] on one record.
//!
//! ```
//! use farleaf_text::{Format, Limits, Reader, Writer};
//!
//! let mut writer = Writer::new(Vec::new(), Format::Lines);
//! writer.write(b"a\tkey", b"\xff")?;
//! let file = writer.finish()?;
//! assert_eq!(file, b"a\\tkey\t\\xff\n");
//!
//! let mut reader = Reader::new(&file[..], Format::Lines, Limits::default());
//! let record = reader.next_record()?.unwrap();
//! assert_eq!((record.line, record.key, record.value), (1, &b"a\tkey"[..], &b"\xff"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod csv;
mod decode;
mod error;
mod escape;
mod header;
mod lines;
mod properties;
mod reader;
mod row;
mod secret;
mod source;
mod units;
mod warning;
mod writer;

pub use csv::Delimiter;
pub use error::{Cause, Error};
pub use escape::escaped;
pub use properties::{Property, read_properties};
pub use reader::{Format, Reader, Record};
pub use row::Limits;
pub use secret::read_secret;
pub use units::{UnitError, format_count, format_duration, format_size, parse_duration, parse_size};
pub use warning::{Ambiguity, Warning};
pub use writer::Writer;
