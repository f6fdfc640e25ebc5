//! The bytes of requests and replies, and the syntax of arguments. Nothing here does I/O or touches data.

mod args;
pub(crate) mod buffer;
mod error;
mod glob;
mod inline;
pub(crate) mod number;
mod parser;
mod reply_sink;

pub use args::Args;
pub(crate) use args::{Request, Word};
pub(crate) use error::{
    CommandError, EXCERPT_BYTES, Outcome, REPLY_BYTES_MAX, REPLY_TOO_LARGE, SYNTAX, WRONG_TYPE, excerpt,
};
pub(crate) use glob::Glob;
pub use parser::{Limits, Parser, ProtocolError};
pub(crate) use reply_sink::{ReplySink, RespVersion};
