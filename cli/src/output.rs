//! Output for the commands. Unlike `println!`, nothing here panics when the reader has closed the pipe.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::exit::{Failure, Outcome};

/// Writes a result, and a newline, to standard output.
pub fn print(line: impl Display) -> Outcome {
    writeln!(io::stdout(), "{line}").map_err(Failure::output)
}

/// Writes a warning or a summary to standard error, and ignores a failure to do so.
pub fn remark(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// A bar on standard error, which is drawn only on a terminal and cleared when it is dropped.
pub fn progress(length: Option<u64>, template: &'static str) -> ProgressBar {
    length
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(ProgressStyle::with_template(template).expect("the templates are well formed"))
        .with_finish(ProgressFinish::AndClear)
}

/// Formats rows as aligned columns. The first `labels` columns are aligned left, and the others right.
pub fn table<const N: usize>(labels: usize, head: [&str; N], rows: &[[String; N]]) -> String {
    let head = head.map(String::from);
    let rows = || std::iter::once(&head).chain(rows);
    let widths: [usize; N] =
        std::array::from_fn(|column| rows().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
            if column < labels { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows().map(line).collect::<Vec<_>>().join("\n")
}

/// Prints the bytes, and a newline only on a terminal.
pub fn print_value(value: &[u8]) -> Outcome {
    let mut out = io::stdout().lock();
    let end = if out.is_terminal() { "\n" } else { "" };
    out.write_all(value)
        .and_then(|()| out.write_all(end.as_bytes()))
        .and_then(|()| out.flush())
        .map_err(Failure::output)
}
