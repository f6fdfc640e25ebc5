//! Writes records as UTF-8 text from which a reader recovers every byte.

use std::io::{self, BufWriter, Write};

use crate::{Delimiter, Format, csv, lines};

const BUFFER_BYTES: usize = 64 << 10;

/// Writes records one at a time, without allocating. It buffers its output.
pub struct Writer<W: Write> {
    out: BufWriter<W>,
    format: Format,
}

impl<W: Write> Writer<W> {
    /// Writes to `output`.
    pub fn new(output: W, format: Format) -> Self {
        Self { out: BufWriter::with_capacity(BUFFER_BYTES, output), format }
    }

    /// Writes one record. A header row is just a first record, such as `key` and `value`.
    pub fn write(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        match self.format {
            Format::Lines => lines::write_row(&mut self.out, key, value),
            Format::Csv(given) => {
                csv::write_row(&mut self.out, key, value, given.unwrap_or(Delimiter::Comma))
            }
        }
    }

    /// Flushes and returns the output. Dropping the writer also flushes, but hides a failure.
    pub fn finish(mut self) -> io::Result<W> {
        self.out.flush()?;
        self.out.into_inner().map_err(io::IntoInnerError::into_error)
    }
}
