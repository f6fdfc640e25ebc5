//! The three server roles, and what they share: addresses, a life cycle and an HTTP port.

mod compute;
mod coordinator;
mod drain;
mod http;
mod life;
mod listen;
mod memserver;
mod metrics;
mod process;
mod redis;
mod state;

pub use compute::ComputeArgs;
pub use coordinator::{CoordinatorArgs, SettingsFlags};
pub use drain::DrainArgs;
pub use life::READY_LINE_START;
pub use memserver::{MemoryFlags, MemserverArgs};
pub use process::Stop;
