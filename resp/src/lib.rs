//! A Redis-protocol server that keeps no data of its own, so any number of them can serve one Farleaf cluster.
//! Redis 7.0 is the reference for replies and errors, and `docs/redis.md` lists the differences.
//!
//! The code is in five layers. Each imports only from those above it in this table.
//!
//! | Layer | Its type | Owns |
//! |---|---|---|
//! | [`protocol`] | `Parser`, `ReplySink` | the bytes of requests and replies; no I/O |
//! | `keyspace` | `Keyspace`, `View` | databases, keys, deadlines, the rows of collections, and the memory budget |
//! | `types` | `Context` | the commands on strings, hashes, sorted sets and keys of any type |
//! | `exec` | `Session` | the command table, atomic execution, `MULTI`, and commands about the connection |
//! | `server` | [`Server`], `Connection` | sockets, buffers and pipelining |
//!
//! A `SET` is read in `server/connection.rs`, looked up in `exec/session.rs`, started by `exec/job.rs`, handled in
//! `types/string/set.rs`, and stored by `keyspace/view.rs`.
//!
//! The cluster is reached only through [`farleaf_compute::engine`]. The layers below `server` also take their time
//! and randomness from there, spawn no tasks, and run on any executor.

mod exec;
mod keyspace;
pub mod protocol;
mod server;
mod types;

pub use exec::{Figures, Password};
pub use server::{Config, Server};
