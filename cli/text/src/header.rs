//! Skips the header row, and refuses one which shows that the rows below it would be misread: a title above
//! the real header, swapped columns, or spaces after the delimiter.

use crate::Cause;
use crate::row::Row;

/// Whether the header row is still to come.
#[derive(Clone, Copy)]
pub enum Header {
    /// The next row that is not blank is the header.
    Expected,
    /// A row has been skipped as the header, but its names were not `key` and `value`. If the next row has
    /// those names, the skipped row was a title.
    MayFollow,
    /// The header has been skipped, or the file has none.
    Passed,
}

impl Header {
    /// Call this for each row that is not blank, in order. It returns false for the header.
    pub fn is_record(&mut self, row: &Row) -> Result<bool, Cause> {
        let (first, second) = (&row.key.bytes, &row.value.bytes);
        let are = |left: &[u8], right: &[u8]| {
            first.trim_ascii().eq_ignore_ascii_case(left) && second.trim_ascii().eq_ignore_ascii_case(right)
        };
        match std::mem::replace(self, Self::Passed) {
            Self::Passed => Ok(true),
            Self::MayFollow if are(b"key", b"value") => Err(Cause::TextAboveHeader),
            Self::MayFollow => Ok(true),
            Self::Expected if second.trim_ascii().is_empty() => Err(Cause::UnnamedColumn),
            Self::Expected if second.starts_with(b" ") => Err(Cause::PaddedColumns),
            Self::Expected if are(b"value", b"key") => Err(Cause::SwappedColumns),
            Self::Expected => {
                *self = if are(b"key", b"value") { Self::Passed } else { Self::MayFollow };
                Ok(false)
            }
        }
    }
}
