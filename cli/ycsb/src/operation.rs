//! The five kinds of operation.

use serde::Serialize;

/// A kind of operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    /// Reads one record.
    Read,
    /// Overwrites one record.
    Update,
    /// Adds a record.
    Insert,
    /// Reads consecutive records.
    Scan,
    /// Reads and overwrites one record atomically.
    ReadModifyWrite,
}

impl Operation {
    /// In the order of their discriminants, which index per-operation arrays.
    pub(crate) const ALL: [Self; 5] =
        [Self::Read, Self::Update, Self::Insert, Self::Scan, Self::ReadModifyWrite];

    /// The name used in reports.
    pub fn name(self) -> &'static str {
        ["read", "update", "insert", "scan", "read_modify_write"][self as usize]
    }
}
