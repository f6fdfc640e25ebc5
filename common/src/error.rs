//! One error type, whose kind tells the caller what to do next.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The result of anything in Farleaf that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. After every kind but [`ErrorKind::OutcomeUnknown`], the call changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or setting is wrong, or past a limit. Trying again will not help.
    InvalidInput,
    /// A server could not be reached, or a lock was not released, in time. Try again.
    Unavailable,
    /// The write may or may not have happened. It will not happen twice; read to find out.
    OutcomeUnknown,
    /// Another writer got in the transaction's way. Run it again.
    Conflict,
    /// The cluster has no free memory. Reads and deletes still work.
    Full,
    /// The bucket does not exist, or was dropped.
    NoSuchBucket,
    /// A bucket of that name exists.
    AlreadyExists,
    /// The snapshot went over its memory budget or lost a server. Open another.
    SnapshotLost,
    /// A server's disk is full or failing, so it takes no writes.
    Storage,
    /// Stored bytes are damaged, or of a newer format.
    Corrupt,
    /// A memory server lost data that it cannot recover.
    DataLost,
    /// The peer has another token, protocol version or cluster.
    Refused,
    /// This host lacks something: an RDMA device, locked memory, a port, a folder.
    Setup,
}

/// A failure, with a message that names its cause.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error(Box<(ErrorKind, String)>);

impl Error {
    /// An error of this kind.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self(Box::new((kind, message.to_string())))
    }

    /// What to do about it.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }

    /// Whether nothing happened and the same call may well succeed later.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind(), ErrorKind::Unavailable | ErrorKind::Conflict)
    }

    /// Turns [`ErrorKind::OutcomeUnknown`] into [`ErrorKind::Unavailable`]. This is for an internal step
    /// whose effect users cannot see, so that for them the call has changed nothing either way.
    #[doc(hidden)]
    #[must_use]
    pub fn harmless(self) -> Self {
        if self.kind() == ErrorKind::OutcomeUnknown { Self::new(ErrorKind::Unavailable, self) } else { self }
    }

    /// The same error, with what was being done put in front.
    #[must_use]
    pub fn context(self, doing: impl fmt::Display) -> Self {
        Self::new(self.kind(), format_args!("{doing}: {self}"))
    }
}

impl ErrorKind {
    /// An error of this kind.
    #[doc(hidden)]
    #[cold]
    pub fn because(self, message: impl fmt::Display) -> Error {
        Error::new(self, message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.1)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}
