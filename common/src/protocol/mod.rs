//! The control messages. Only `Flush` is on the path of a warm read or write, in `sync` mode.

pub mod coordinator;
pub mod memserver;
pub mod objects;

mod client;

pub use client::CoordinatorClient;
