//! The errors of this crate. Each gives the line, the cause and, where there is one, the fix.

use std::io;

/// Why a text file was refused, and where.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Error {
    /// The line, counted from 1. For a CSV row that spans lines, its first.
    pub line: u64,
    /// What is wrong there.
    pub cause: Cause,
}

/// What is wrong with a file. Each message names the fix.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages are the documentation")]
pub enum Cause {
    #[error("cannot read: {0}")]
    Io(io::Error),
    #[error("byte 0x{0:02x} is not UTF-8; save the file as UTF-8")]
    NotUtf8(u8),
    #[error("the UTF-16 text is damaged or cut short; save the file again as UTF-8")]
    BrokenUtf16,
    #[error("the file is UTF-32; save it as UTF-8")]
    Utf32,
    #[error("a NUL byte, so this is not a text file; save it as UTF-8 text")]
    Nul,
    #[error("the key is longer than the limit of {0} bytes")]
    KeyTooLong(usize),
    #[error("the value is longer than the limit of {0} bytes")]
    ValueTooLong(usize),
    #[error("the file is longer than the limit of {0} bytes for a properties file")]
    FileTooLong(usize),
    #[error("the file is longer than the limit of {0} bytes for a secret")]
    SecretTooLong(usize),
    #[error("no tab between key and value; if the file is CSV, import it with --format csv")]
    NoTab,
    #[error(
        "this looks like a comment; skip lines that start with # with --skip-comments (as a record: {0})"
    )]
    Comment(Box<Cause>),
    #[error("more than two columns; write a tab inside a key or value as \\t")]
    ExtraTab,
    #[error(
        "a backslash must begin one of the escapes \\t, \\n, \\r, \\\\ and \\xHH; to store backslashes as \
         typed, import the file with --no-escapes, or with --format csv if a spreadsheet saved it"
    )]
    BadEscape,
    #[error(
        "in a row marked farleaf:escaped, a backslash must begin \\t, \\n, \\r, \\\\ or \\xHH; write a \
         backslash itself as \\\\"
    )]
    BadEscapeInMarkedRow,
    #[error("\\u must be followed by four hexadecimal digits")]
    BadUnicodeEscape,
    #[error("no {0} between key and value")]
    NoDelimiter(&'static str),
    #[error("more than two columns; put a key or value that contains a {0} in double quotes")]
    ExtraColumn(&'static str),
    #[error("a double quote is opened and never closed")]
    UnclosedQuote,
    #[error("text outside the double quotes of a field; quote the whole field and double the quotes in it")]
    TextOutsideQuotes,
    #[error(
        "more than one of comma, semicolon and tab could separate the columns; name one with --delimiter, or \
         give --format lines if export wrote the file without flags"
    )]
    AmbiguousDelimiter,
    #[error(
        "the line is quoted as spreadsheets do it; read the file as CSV with --format csv, or write a real \
         quote as \\x22"
    )]
    QuotedLine,
    #[error("the header does not name the second column; if this is a title, delete it")]
    UnnamedColumn,
    #[error("this looks like the header, but there is another row above it; delete that row")]
    TextAboveHeader,
    #[error(
        "the header has a space after its delimiter; remove such spaces, or they become part of the values"
    )]
    PaddedColumns,
    #[error("the header puts the value before the key; swap the columns")]
    SwappedColumns,
}
