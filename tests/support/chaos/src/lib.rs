//! Chaos tests: real Farleaf processes run under load while they are killed, frozen and partitioned, and then the
//! history of their calls is checked.
//!
//! The process that calls [`run`] is never a client. It starts the servers and the workers. A worker is a copy of
//! the calling program, which must call [`work_if_asked`] first. Workers record their calls in files, so that the
//! history survives when they are killed. `docs/chaos.md` is the manual.

mod cluster;
mod faults;
mod history_log;
mod network;
mod plan;
mod run;
mod tally;
mod worker;

pub use cluster::{copy_folder, interrupt};
pub use plan::{Length, Plan};
pub use run::{Report, run};
pub use tally::Counts;
pub use worker::work_if_asked;

/// A result whose error is for people to read.
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;
