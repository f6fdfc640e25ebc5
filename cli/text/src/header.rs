//! Checks a header row for signs that the rows below it would be misread.

use crate::Cause;
use crate::row::Row;

/// Where a reader stands in relation to the header.
#[derive(Clone, Copy)]
pub enum Header {
    Ahead,
    /// Just read, and its names were not `key` and `value`, so the real header may be next.
    Doubtful,
    Behind,
}

impl Header {
    /// Takes the next row that is not blank, and returns whether it is a record.
    pub fn admit(&mut self, row: &Row) -> Result<bool, Cause> {
        let (first, second) = (&row.key.bytes, &row.value.bytes);
        let are = |left: &[u8], right: &[u8]| {
            first.trim_ascii().eq_ignore_ascii_case(left) && second.trim_ascii().eq_ignore_ascii_case(right)
        };
        match std::mem::replace(self, Self::Behind) {
            Self::Behind => Ok(true),
            Self::Doubtful if are(b"key", b"value") => Err(Cause::TextAboveHeader),
            Self::Doubtful => Ok(true),
            Self::Ahead if second.trim_ascii().is_empty() => Err(Cause::UnnamedColumn),
            Self::Ahead if second.starts_with(b" ") => Err(Cause::PaddedColumns),
            Self::Ahead if are(b"value", b"key") => Err(Cause::SwappedColumns),
            Self::Ahead => {
                *self = if are(b"key", b"value") { Self::Behind } else { Self::Doubtful };
                Ok(false)
            }
        }
    }
}
