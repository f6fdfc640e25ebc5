//! The handles that users hold. Their futures are `Send` and run on any executor.

mod bucket;
mod client;
mod scan;
mod snapshot;
mod status;
mod transaction;

pub use bucket::Bucket;
pub use client::Client;
pub use scan::Scan;
pub use snapshot::Snapshot;
pub use status::{ClusterStatus, MemoryUse, ServerFigures, ServerStatus, status};
pub use transaction::{Retry, Transaction};
