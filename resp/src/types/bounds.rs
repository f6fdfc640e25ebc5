//! The bounds of a range of names, as `ZRANGE ... BYLEX` and `RANGE` take them.

use crate::protocol::{CommandError, Outcome};

/// A position between names in byte order. A range runs from one such position up to another.
pub enum NameBound {
    Before(Vec<u8>),
    End,
}

impl NameBound {
    /// Reads bounds such as `[a`, `(a`, `-` and `+`. The position just after a name is the one before that name
    /// with a zero byte appended.
    pub fn parse_pair(min: &[u8], max: &[u8]) -> Outcome<(Self, Self)> {
        let parse = |bound: &[u8], past: u8| match bound {
            b"-" => Ok(Self::Before(Vec::new())),
            b"+" => Ok(Self::End),
            [kind @ (b'[' | b'('), name @ ..] => {
                Ok(Self::Before([name, if *kind == past { b"\0" } else { b"" }].concat()))
            }
            _ => Err(CommandError::fixed("ERR min or max not valid string range item")),
        };
        Ok((parse(min, b'(')?, parse(max, b'[')?))
    }
}
