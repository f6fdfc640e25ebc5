//! A Redis-protocol server that keeps no data of its own: any number of them can serve one Farleaf cluster.
//!
//! From the bottom up: the [`protocol`], which has no I/O; the `store`, which lays Redis's data out in buckets;
//! the `commands`; `execute`, which makes them atomic; a client's `session` and `connection`; and the [`Server`].
//! Redis 7.0 is the reference for replies and errors. `docs/redis.md` lists the differences.

mod commands;
mod config;
mod connection;
mod context;
mod execute;
mod fault;
mod glob;
mod linger;
mod number;
mod peers;
pub mod protocol;
mod scout;
mod server;
mod session;
mod store;

pub use config::{Config, Password};
pub use peers::Figures;
pub use server::Server;
