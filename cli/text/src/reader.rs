//! Streams the records of a file in either format.

use std::io::Read;

use crate::decode::Invalid;
use crate::header::Header;
use crate::row::Row;
use crate::source::Source;
use crate::{Cause, Delimiter, Error, Limits, csv, lines};

/// How records are laid out in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// `KEY<TAB>VALUE` lines, with the escapes `\t`, `\n`, `\r`, `\\` and `\xHH`.
    Lines,
    /// Two columns of CSV. With no delimiter given, a reader detects it and a writer uses commas.
    ///
    /// Backslashes are ordinary characters, except in a row with `farleaf:escaped` as a third column. That
    /// is how a writer carries binary data, and text that a spreadsheet would run as a formula.
    Csv(Option<Delimiter>),
}

/// A key and its value, valid until the next record is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// The line on which the record starts, counted from 1.
    pub line: u64,
    /// The key, unescaped.
    pub key: &'a [u8],
    /// The value, unescaped.
    pub value: &'a [u8],
}

/// Reads records one at a time. It buffers its input.
pub struct Reader<R> {
    source: Source<R>,
    format: Format,
    row: Row,
    /// The line on which `row` starts.
    line: u64,
    started: bool,
    failed: bool,
    header: Header,
}

impl<R: Read> Reader<R> {
    /// Reads from `input`, which may be UTF-8 or UTF-16.
    pub fn new(input: R, format: Format, limits: Limits) -> Self {
        let (source, row) = (Source::new(input, Invalid::Refuse), Row::new(limits));
        Self { source, format, row, line: 1, started: false, failed: false, header: Header::Behind }
    }

    /// Says whether the first row that is not blank names the columns, and is to be skipped.
    pub fn header(mut self, present: bool) -> Self {
        self.header = if present { Header::Ahead } else { Header::Behind };
        self
    }

    /// The next record, or `None` at the end of the file. An error ends the stream.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, Error> {
        if self.failed {
            return Ok(None);
        }
        let found = self.advance().map_err(|cause| Error { line: self.line, cause });
        self.failed = found.is_err();
        Ok(found?.then_some(Record {
            line: self.line,
            key: &self.row.key.bytes,
            value: &self.row.value.bytes,
        }))
    }

    fn advance(&mut self) -> Result<bool, Cause> {
        loop {
            self.line = self.source.line();
            if !self.source.start_line()? {
                return Ok(false);
            }
            self.row.clear();
            let is_record = match self.format {
                Format::Lines => lines::read_row(&mut self.source, &mut self.row)?,
                Format::Csv(Some(delimiter)) if self.started => {
                    csv::read_row(&mut self.source, &mut self.row, delimiter)?
                }
                Format::Csv(given) => {
                    self.format = Format::Csv(Some(csv::choose_delimiter(&mut self.source, given)?));
                    self.started = true;
                    continue;
                }
            };
            if is_record && self.header.admit(&self.row)? {
                return Ok(true);
            }
        }
    }
}
