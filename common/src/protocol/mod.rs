//! The control messages. None of them is on the path of a warm read or write.

pub mod coordinator;
pub mod memserver;
pub mod objects;

mod client;

pub use client::CoordinatorClient;
