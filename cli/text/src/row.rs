//! One row of a record file, and the limits on it.

use crate::Cause;

/// Spreadsheets pad rows with empty columns, but have no more than this many.
pub const COLUMNS_MAX: usize = 16_384;

/// The largest key and value to accept. A longer one is refused without reading the rest of it.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// 1,024 by default.
    pub key_bytes: usize,
    /// 512 MiB by default.
    pub value_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { key_bytes: 1024, value_bytes: 512 << 20 }
    }
}

/// A buffer for a key or a value, reused from row to row.
pub struct Field {
    pub bytes: Vec<u8>,
    pub limit: usize,
    /// Makes the error for a field that is longer than `limit`.
    pub too_long: fn(usize) -> Cause,
    /// Whether the field's first character in the file is a double quote.
    pub opens_with_quote: bool,
}

impl Field {
    pub fn new(limit: usize, too_long: fn(usize) -> Cause) -> Self {
        Self { bytes: Vec::new(), limit, too_long, opens_with_quote: false }
    }
}

/// The key and value of the row that is being read.
pub struct Row {
    pub key: Field,
    pub value: Field,
    /// Whether backslash escapes were decoded in this row.
    pub has_escapes: bool,
}

impl Row {
    pub fn new(limits: Limits) -> Self {
        Self {
            key: Field::new(limits.key_bytes, Cause::KeyTooLong),
            value: Field::new(limits.value_bytes, Cause::ValueTooLong),
            has_escapes: false,
        }
    }

    pub fn clear(&mut self) {
        for field in [&mut self.key, &mut self.value] {
            field.bytes.clear();
            field.opens_with_quote = false;
        }
        self.has_escapes = false;
    }

    pub fn is_blank(&self) -> bool {
        is_blank(&self.key.bytes, &self.value.bytes)
    }
}

/// Whether a row looks like a blank line or an empty spreadsheet row. Readers skip those, so writers must
/// escape a record that looks like one.
pub fn is_blank(key: &[u8], value: &[u8]) -> bool {
    key.iter().chain(value).all(|&byte| byte == b' ')
}
