//! The crate's errors: [`FabricError`] for a failure to set something up, and [`LinkError`] for a batch that failed.

use std::borrow::Cow;
use std::fmt::Display;

use farleaf_common::ErrorKind;

/// A fabric, host or link could not be set up. The text names the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text}")]
pub struct FabricError {
    text: String,
    kind: ErrorKind,
}

impl FabricError {
    /// An error with this text, which trying again will not cure.
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), kind: ErrorKind::Setup }
    }

    /// Marks the error as one that can pass by itself, such as a port that is down.
    #[cfg(feature = "verbs")]
    pub(crate) fn transient(self) -> Self {
        Self { kind: ErrorKind::Unavailable, ..self }
    }

    /// `Unavailable` if it is worth trying again, and otherwise `Setup`.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// A batch failed, and its link is closed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct LinkError {
    /// What ended the link.
    pub cause: Cow<'static, str>,
    /// False only if it is certain that no verb of the batch took effect.
    pub maybe_applied: bool,
}

/// The cause given after [`Link::close`](crate::Link::close).
pub(crate) const CLOSED: &str = "the connection to the memory server was closed";

/// Turns an error into a [`FabricError`] that reads "cannot ACTION: cause".
pub(crate) trait Attempt<T> {
    fn attempting(self, action: impl Display) -> Result<T, FabricError>;
}

impl<T, E: Display> Attempt<T> for Result<T, E> {
    fn attempting(self, action: impl Display) -> Result<T, FabricError> {
        self.map_err(|cause| FabricError::new(format!("cannot {action}: {cause}")))
    }
}
