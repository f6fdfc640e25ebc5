//! The flags that `import` and `export` share.

use std::path::Path;

use clap::{Args, ValueEnum};
use farleaf_text::{Delimiter, Format};

use crate::exit::{Failure, Outcome};

#[derive(Args)]
pub struct FormatFlags {
    /// The layout of records. By default csv with --delimiter or for a file named *.csv, and otherwise lines.
    #[arg(long)]
    format: Option<Layout>,
    /// What separates the columns of CSV. By default import finds out, and export uses commas.
    #[arg(long)]
    delimiter: Option<Separator>,
    /// The first row names the columns.
    #[arg(long)]
    pub header: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Layout {
    /// A key, a tab and a value, with backslash escapes.
    Lines,
    /// Two columns of CSV.
    Csv,
}

#[derive(Clone, Copy, ValueEnum)]
enum Separator {
    #[value(alias = ",")]
    Comma,
    #[value(alias = ";")]
    Semicolon,
    Tab,
}

impl FormatFlags {
    /// Whether the user chose the format, so that it is not a guess from the file's name.
    pub fn is_explicit(&self) -> bool {
        self.format.is_some()
    }

    /// The format that the flags select. Without flags it is CSV if `file` is named `*.csv`, and otherwise
    /// lines.
    pub fn format(&self, file: Option<&Path>) -> Outcome<Format> {
        let is_named_csv = file.and_then(Path::extension).is_some_and(|end| end.eq_ignore_ascii_case("csv"));
        let delimiter = self.delimiter.map(|separator| match separator {
            Separator::Comma => Delimiter::Comma,
            Separator::Semicolon => Delimiter::Semicolon,
            Separator::Tab => Delimiter::Tab,
        });
        match (self.format, delimiter) {
            (Some(Layout::Lines), Some(_)) => Err(Failure::usage("--delimiter is for --format csv")),
            (Some(Layout::Lines), None) => Ok(Format::Lines),
            (None, None) if !is_named_csv => Ok(Format::Lines),
            _ => Ok(Format::Csv(delimiter)),
        }
    }
}
