//! The bytes of requests and replies. Nothing here does I/O.

mod args;
mod inline;
mod parser;
mod replies;

pub use args::Args;
pub(crate) use args::{Request, Word};
pub use parser::{Limits, Parser, ProtocolError};
pub(crate) use replies::{Dialect, Replies};
