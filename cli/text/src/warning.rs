//! Warnings about lines that are valid, but that their author may have meant differently.
//!
//! `export` can write every such line, so it must be read as it always is. The reader counts these lines
//! instead, and each warning names the flag that selects the other meaning.

use std::fmt;

use crate::format_count;

/// A way in which a line can have two meanings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Ambiguity {
    /// In the `lines` format, a field is quoted the way a spreadsheet would quote it.
    #[error(
        "double quotes around a key or value were stored as part of it; if they are a spreadsheet's \
         quoting, import the file with --format csv (--format lines confirms that they are data)"
    )]
    Quotes,
    /// In the `lines` format, a backslash began an escape. It could also be part of a Windows path.
    #[error(
        "backslash escapes such as \\t and \\n were decoded; to store backslashes as typed, import the file \
         with --no-escapes (--format lines confirms that they are escapes, as export writes them)"
    )]
    Escapes,
    /// A row of CSV with tabs has quotes or backslashes, to which the `lines` format gives another meaning.
    #[error(
        "this was read as CSV with tabs, in which quotes are removed and backslashes are not escapes; if \
         export wrote the file without flags, import it with --format lines (--format csv confirms CSV)"
    )]
    TabSeparatedCsv,
    /// A line that starts with `#` is also a valid row.
    #[error("a line that starts with # was read as a row; if it is a comment, skip it with --skip-comments")]
    Comment,
}

/// All the lines of a file that have one kind of ambiguity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Warning {
    /// What the lines have in common.
    pub ambiguity: Ambiguity,
    /// The first of them, counted from 1.
    pub first_line: u64,
    /// How many there are.
    pub lines: u64,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}", self.first_line)?;
        if self.lines > 1 {
            write!(f, " and {} more", format_count(self.lines - 1))?;
        }
        write!(f, ": {}", self.ambiguity)
    }
}

/// Adds `line` to the warning for `ambiguity`. There is one warning for each kind, however long the file is.
pub fn note(warnings: &mut Vec<Warning>, ambiguity: Ambiguity, line: u64) {
    match warnings.iter_mut().find(|warning| warning.ambiguity == ambiguity) {
        Some(warning) => warning.lines += 1,
        None => warnings.push(Warning { ambiguity, first_line: line, lines: 1 }),
    }
}
