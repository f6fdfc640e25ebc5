//! Why a command did not run to its end, and the error line that tells its client so.

use std::borrow::Cow;

use farleaf_compute::engine::{Error, ErrorKind, NoRoom};

pub type Outcome<T = ()> = Result<T, CommandError>;

#[derive(Debug)]
pub enum CommandError {
    /// An error that Redis gives too, as its line. A command refuses before it writes anything, so the other
    /// commands of its `EXEC` still take effect.
    Refusal(Cow<'static, [u8]>),
    /// The cluster's error. It ends the whole transaction.
    Cluster(Error),
    /// The command ran on a single key, and turned out to need others. It has written nothing, and runs again in a
    /// transaction.
    NeedsTransaction,
    /// The memory budget has no room for the command just now. It has written nothing, and runs again when there
    /// is room.
    NeedsMemory,
}

/// The largest reply. One that is still being gathered is refused at this size.
pub const REPLY_BYTES_MAX: usize = 1 << 30;
pub const REPLY_TOO_LARGE: CommandError =
    CommandError::fixed("ERR the reply would be over 1 GiB; ask for less at a time");

pub const SYNTAX: CommandError = CommandError::fixed("ERR syntax error");
pub const WRONG_TYPE: CommandError =
    CommandError::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");

impl CommandError {
    pub const fn fixed(line: &'static str) -> Self {
        Self::Refusal(Cow::Borrowed(line.as_bytes()))
    }

    pub fn new(line: impl Into<Vec<u8>>) -> Self {
        Self::Refusal(Cow::Owned(line.into()))
    }

    /// A refusal that repeats some of the client's bytes.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        Self::new([before.as_bytes(), excerpt(quoted, EXCERPT_BYTES), after.as_bytes()].concat())
    }

    pub fn arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }

    /// The error line, whose first word tells the client what to do next.
    pub fn into_line(self) -> Cow<'static, [u8]> {
        let error = match self {
            Self::Refusal(line) => return line,
            Self::Cluster(error) => error,
            Self::NeedsTransaction => return Cow::Borrowed(b"ERR the command needs a transaction"),
            Self::NeedsMemory => return Cow::Borrowed(b"TRYAGAIN the command needs more memory"),
        };
        let code = match error.kind() {
            ErrorKind::Unavailable | ErrorKind::Conflict | ErrorKind::SnapshotLost => "TRYAGAIN",
            ErrorKind::OutcomeUnknown => "UNKNOWN",
            ErrorKind::Full => "OOM",
            ErrorKind::Storage => "MISCONF",
            _ => "ERR",
        };
        Cow::Owned(format!("{code} {error}").into_bytes())
    }
}

impl From<Error> for CommandError {
    fn from(error: Error) -> Self {
        Self::Cluster(error)
    }
}

impl From<NoRoom> for CommandError {
    fn from(_: NoRoom) -> Self {
        Self::NeedsMemory
    }
}

pub const EXCERPT_BYTES: usize = 128;

/// As much of an argument as Redis repeats in an error. Redis formats it as a C string, so it ends at a zero byte.
pub fn excerpt(bytes: &[u8], most: usize) -> &[u8] {
    &bytes[..bytes.iter().take(most).take_while(|&&byte| byte != 0).count()]
}
