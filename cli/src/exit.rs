//! The errors of commands, and the exit status of each: 0 for success, 1 if something was not found or a
//! check failed, 2 for wrong usage, and 3 for any other failure. Scripts and the systemd units rely on these
//! numbers.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use farleaf_common::{Error, ErrorKind};

/// The result of a command, or of one of its steps.
pub type Outcome<T = ()> = Result<T, Failure>;

/// Why a command stops early.
#[derive(Debug)]
pub enum Failure {
    /// The reader of standard output has closed it, as `| head` does. The exit status is still 0.
    OutputClosed,
    /// The command worked, but its answer is no: something was not found, or a check failed.
    Negative(String),
    /// The command line, or an input that it names, is wrong.
    Usage(String),
    /// Anything else.
    Other(String),
}

impl Failure {
    /// Exit status 1.
    pub fn negative(message: impl Display) -> Self {
        Self::Negative(message.to_string())
    }

    /// Exit status 2.
    pub fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    /// Exit status 3.
    pub fn other(message: impl Display) -> Self {
        Self::Other(message.to_string())
    }

    /// A write to standard output failed.
    pub fn output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::other(format_args!("cannot write the output: {error}")),
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::OutputClosed => f.write_str("the output was closed"),
            Self::Negative(message) | Self::Usage(message) | Self::Other(message) => f.write_str(message),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::NoSuchBucket => Self::negative(error),
            ErrorKind::InvalidInput => Self::usage(error),
            _ => Self::other(error),
        }
    }
}

/// Prints the failure, if any, and gives the exit status.
pub fn status(outcome: Outcome) -> ExitCode {
    let (status, message) = match outcome {
        Ok(()) | Err(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Err(Failure::Negative(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
        Err(Failure::Other(message)) => (3, message),
    };
    // `eprintln!` would panic if standard error is closed.
    let _ = writeln!(io::stderr(), "error: {message}");
    ExitCode::from(status)
}
