//! Real processes under load, killed, frozen and cut off, and then judged.
//!
//! The process that calls [`run`] is never a client. It starts the servers and the workers, which are copies
//! of a program that calls [`work_if_asked`], and it learns what they did from files that outlive them.

mod cluster;
mod diary;
mod faults;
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
