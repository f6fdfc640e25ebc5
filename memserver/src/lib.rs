//! Farleaf's memory server: regions, clients, the log and recovery.
//!
//! Clients read and change its memory by themselves; it never runs tree logic. It lends them free
//! memory, drains their log rings to disk, and finishes or discards the work of those that die.

mod log;
mod options;
mod regions;
mod repair;
mod rings;
mod server;
mod session;
mod shared;
mod snapshots;
mod space;

pub use log::accept_loss;
pub use options::Options;
pub use server::Memserver;
