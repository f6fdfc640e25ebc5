//! The three servers, and what they share.
//!
//! `coordinator`, `memserver` and `compute` each turn their flags into a running server. `lifecycle` takes
//! any of them from start to exit, `listen` binds its ports, and `http` serves its health checks and metrics.

mod compute;
mod coordinator;
mod drain;
mod http;
mod lifecycle;
mod listen;
mod memserver;
mod metrics;
mod process;
mod redis;
mod state;

pub use compute::ComputeArgs;
pub use coordinator::{CoordinatorArgs, SettingsFlags};
pub use drain::DrainArgs;
pub use lifecycle::READY_LINE_START;
pub use memserver::{MemoryFlags, MemserverArgs};
pub use process::Stop;
