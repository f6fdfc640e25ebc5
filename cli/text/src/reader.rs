//! Reads the records of a file one at a time, in either format. Memory use does not depend on the length of
//! the file.

use std::io::Read;

use crate::decode::Invalid;
use crate::header::Header;
use crate::row::Row;
use crate::source::Source;
use crate::warning::note;
use crate::{Ambiguity, Cause, Delimiter, Error, Limits, Warning, csv, lines};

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
    /// For CSV, once it has been chosen.
    delimiter: Option<Delimiter>,
    decodes_escapes: bool,
    skips_comments: bool,
    failed: bool,
    header: Header,
    warnings: Vec<Warning>,
}

impl<R: Read> Reader<R> {
    /// Reads from `input`, which may be UTF-8 or UTF-16.
    pub fn new(input: R, format: Format, limits: Limits) -> Self {
        let (source, row) = (Source::new(input, Invalid::Refuse), Row::new(limits));
        Self {
            source,
            format,
            row,
            line: 1,
            delimiter: None,
            decodes_escapes: true,
            skips_comments: false,
            failed: false,
            header: Header::Passed,
            warnings: Vec::new(),
        }
    }

    /// Says whether the first row that is not blank names the columns, and is to be skipped.
    pub fn header(mut self, present: bool) -> Self {
        self.header = if present { Header::Expected } else { Header::Passed };
        self
    }

    /// Says whether a backslash in [`Format::Lines`] begins an escape, as it does by default.
    pub fn escapes(mut self, decoded: bool) -> Self {
        self.decodes_escapes = decoded;
        self
    }

    /// Says whether to skip the lines that start with `#`. By default they are rows like any other.
    pub fn skip_comments(mut self, skipped: bool) -> Self {
        self.skips_comments = skipped;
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

    /// What was ambiguous in the lines that have been read so far.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// Reads the next record into `self.row`, and returns false at the end of the file.
    fn advance(&mut self) -> Result<bool, Cause> {
        loop {
            self.line = self.source.line();
            if !self.source.start_line()? {
                return Ok(false);
            }
            let is_record = match self.source.peek()? {
                Some(b'#') if self.skips_comments => self.source.skip_line().map(|()| false)?,
                Some(b'#') => self.read_row(true).map_err(blame_comment)?,
                _ => self.read_row(false)?,
            };
            if is_record {
                return Ok(true);
            }
        }
    }

    /// Returns false if there was no record: the row was blank or the header, or only the delimiter was chosen.
    fn read_row(&mut self, starts_with_hash: bool) -> Result<bool, Cause> {
        self.row.clear();
        let has_text = match (self.format, self.delimiter) {
            (Format::Lines, _) => lines::read_row(&mut self.source, &mut self.row, self.decodes_escapes)?,
            (Format::Csv(_), Some(delimiter)) => csv::read_row(&mut self.source, &mut self.row, delimiter)?,
            (Format::Csv(given), None) => {
                self.delimiter = Some(csv::choose_delimiter(&mut self.source, given, self.skips_comments)?);
                false
            }
        };
        if !has_text {
            return Ok(false);
        }
        let is_record = self.header.is_record(&self.row)?;
        if starts_with_hash {
            note(&mut self.warnings, Ambiguity::Comment, self.line);
        }
        if is_record {
            self.note_quotes_and_backslashes();
        }
        Ok(is_record)
    }

    /// Tab-separated text can be in either format, and the two disagree about quotes and backslashes.
    fn note_quotes_and_backslashes(&mut self) {
        let (fields, has_escapes) = ([&self.row.key, &self.row.value], self.row.has_escapes);
        let mut note_if = |holds: bool, ambiguity| {
            if holds {
                note(&mut self.warnings, ambiguity, self.line);
            }
        };
        match (self.format, self.delimiter) {
            (Format::Lines, _) => {
                note_if(fields.into_iter().any(lines::may_be_quoted), Ambiguity::Quotes);
                note_if(has_escapes, Ambiguity::Escapes);
            }
            (Format::Csv(None), Some(Delimiter::Tab)) => {
                let differs =
                    fields.iter().any(|field| field.opens_with_quote || field.bytes.contains(&b'\\'));
                note_if(differs && !has_escapes, Ambiguity::TabSeparatedCsv);
            }
            (Format::Csv(_), _) => {}
        }
    }
}

/// For a malformed line that starts with `#`. Skipping comments would not cure a fault of the file as a whole.
fn blame_comment(cause: Cause) -> Cause {
    match cause {
        Cause::Io(_) | Cause::NotUtf8(_) | Cause::BrokenUtf16 | Cause::Nul => cause,
        _ => Cause::Comment(Box::new(cause)),
    }
}
