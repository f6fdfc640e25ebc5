//! Reaching memory servers: sessions, round trips, log records and durability. It knows nothing of trees.
//!
//! | Type | Lives for | Holds |
//! |---|---|---|
//! | [`Cluster`] | the client | the members, and the current session with each |
//! | [`Session`] | one connection to one server | a link for verbs, a log ring, leased memory, durable frontiers |
//! | [`Request`] | one call of the API | a deadline, and where to count the call's cost |
//!
//! Everything above does its I/O through a [`Request`]: [`Request::round_trip`] to read, the functions of [`records`]
//! to write, and those of [`durability`] to wait for a disk.

pub mod bulk;
mod cluster;
mod deferred;
mod durability;
pub mod placement;
mod records;
mod request;
mod session;
mod tasks;

pub use self::cluster::Cluster;
pub use self::deferred::Deferred;
pub(crate) use self::request::retry;
pub use self::request::{OwnedRequest, Request};
pub use self::session::{LeasedMemory, Session};
