//! `farleaf import`: streams a file into a bucket.
//!
//! Records are stored in batches, one batch after another. So if a key occurs twice the later line wins, and
//! after a failure all the lines before some line are stored. The error names that line.

use std::io::Read;
use std::path::PathBuf;

use clap::Args;
use farleaf_compute::{Bucket, Error, block_on};
use farleaf_text::{Ambiguity, Cause, Format, Limits, Reader, format_count};

use super::Target;
use super::format::FormatFlags;
use super::input::open_input;
use crate::exit::{Failure, Outcome};
use crate::output::{progress, remark};

const BATCH_RECORDS: usize = 4096;
const BATCH_BYTES: usize = 8 << 20;

/// The arguments of `import`.
#[derive(Args)]
pub struct ImportArgs {
    /// The file, or - for standard input.
    file: PathBuf,
    #[command(flatten)]
    format: FormatFlags,
    /// In the lines format, store backslashes as they are typed, as in C:\temp.
    #[arg(long)]
    no_escapes: bool,
    /// Skip the lines that start with #.
    #[arg(long)]
    skip_comments: bool,
    #[command(flatten)]
    target: Target,
}

impl ImportArgs {
    pub fn run(self) -> Outcome {
        let (format, (file, length)) = (self.format.format(Some(&self.file))?, open_input(&self.file)?);
        if self.no_escapes && format != Format::Lines {
            return Err(Failure::usage("--no-escapes is for --format lines; CSV keeps backslashes as typed"));
        }
        let name = match self.file.to_string_lossy() {
            name if name == "-" => "standard input".into(),
            name => name,
        };
        let records = self.target.with_bucket(|_, bucket| {
            let bar = match length {
                Some(_) => progress(length, "import {wide_bar} {bytes}/{total_bytes}, {eta} left"),
                None => progress(None, "import {bytes} in {elapsed}"),
            };
            let mut reader = Reader::new(bar.wrap_read(file), format, Limits::default())
                .header(self.format.header)
                .escapes(!self.no_escapes)
                .skip_comments(self.skip_comments);
            let outcome = Import::new(bucket, &name).import_all(&mut reader);
            bar.finish_and_clear();
            for warning in reader.warnings() {
                // An explicit format settles what quotes and backslashes mean, but not what # means.
                if warning.ambiguity == Ambiguity::Comment || !self.format.is_explicit() {
                    remark(format_args!("warning: {name}: {warning}"));
                }
            }
            outcome
        })?;
        remark(format_args!("imported {}", count_of_records(records)));
        Ok(())
    }
}

struct Import<'a> {
    bucket: &'a Bucket,
    file: &'a str,
    imported: u64,
    batch: Vec<(Vec<u8>, Vec<u8>)>,
    batch_bytes: usize,
    /// Where the batch's first and last records start.
    lines: (u64, u64),
}

impl<'a> Import<'a> {
    fn new(bucket: &'a Bucket, file: &'a str) -> Self {
        Self { bucket, file, imported: 0, batch: Vec::new(), batch_bytes: 0, lines: (0, 0) }
    }

    /// Returns how many records there were.
    fn import_all(mut self, reader: &mut Reader<impl Read>) -> Outcome<u64> {
        let error = loop {
            let record = match reader.next_record() {
                Ok(Some(record)) => record,
                end => break end.err(),
            };
            self.lines = (if self.batch.is_empty() { record.line } else { self.lines.0 }, record.line);
            self.batch_bytes += record.key.len() + record.value.len();
            self.batch.push((record.key.to_vec(), record.value.to_vec()));
            if self.batch.len() == BATCH_RECORDS || self.batch_bytes >= BATCH_BYTES {
                self.store_batch()?;
            }
        };
        self.store_batch()?;
        let Some(error) = error else { return Ok(self.imported) };
        let message =
            format!("{}: {error} (imported {} before that line)", self.file, count_of_records(self.imported));
        Err(if let Cause::Io(_) = error.cause { Failure::other(message) } else { Failure::usage(message) })
    }

    fn store_batch(&mut self) -> Outcome {
        block_on(self.bucket.put_many(&self.batch)).map_err(|error| {
            let (file, (first, last), imported) = (self.file, self.lines, count_of_records(self.imported));
            let message = format!(
                "{file}: lines {first} to {last}: {error} (imported {imported} before line {first}, and \
                 perhaps some of these lines; importing them again is safe)"
            );
            Error::new(error.kind(), message)
        })?;
        self.imported += self.batch.len() as u64;
        self.batch.clear();
        self.batch_bytes = 0;
        Ok(())
    }
}

fn count_of_records(records: u64) -> String {
    format!("{} record{}", format_count(records), if records == 1 { "" } else { "s" })
}
