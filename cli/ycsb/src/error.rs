//! Why a benchmark could not start. Operations that fail are counted in the report instead.

use std::io;
use std::path::PathBuf;

use crate::StoreError;

/// A failure that prevents a benchmark.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages are the documentation")]
pub enum Error {
    #[error("workload {path:?} is not one of a to f, nor a file that can be opened: {cause}")]
    Open { path: PathBuf, cause: io::Error },
    #[error("{file}: {cause}")]
    Syntax { file: String, cause: farleaf_text::Error },
    /// A property or option has a value that makes no sense.
    #[error("{0}")]
    Setting(String),
    #[error("cannot connect to the store: {0}")]
    Connect(StoreError),
    #[error("cannot start a thread: {0}; use fewer threads")]
    Thread(io::Error),
}

impl Error {
    /// Whether the fault is in what the user asked for, as opposed to the store or the machine.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Open { .. } | Self::Syntax { .. } | Self::Setting(_))
    }
}
