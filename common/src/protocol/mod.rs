//! The control messages, by the server that answers them.
//!
//! Data does not travel in these; clients move it with one-sided verbs. The only control message on the usual path
//! of a read or a write is [`memserver::Flush`], in `sync` mode.
//!
//! Messages are encoded with postcard, which goes by position. So names can change, but the order of fields and
//! variants cannot.

pub mod coordinator;
pub mod memserver;
pub mod objects;

mod client;

pub use client::CoordinatorClient;
