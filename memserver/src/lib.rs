//! Farleaf's memory server.
//!
//! Clients read and change its memory with one-sided verbs, and it never runs tree logic. Its CPU has three jobs:
//!
//! | Job | Modules |
//! |---|---|
//! | Make the clients' writes durable | `rings` finds their log records, and `log` commits, checkpoints and recovers them. |
//! | Lend free memory | `regions` borrows regions from the coordinator, and `allocator` divides them. |
//! | Look after clients | `session` opens and ends their sessions, `repair` finishes the write of one that died, and `snapshots` and `maintenance` keep what they must agree on. |
//!
//! `server` starts the tasks, and `shared` holds their common state.

mod allocator;
mod log;
mod maintenance;
mod options;
mod regions;
mod repair;
mod rings;
mod server;
mod session;
mod shared;
mod snapshots;

pub use log::accept_loss;
pub use options::Options;
pub use server::Memserver;
