//! The handles that users hold. Their futures are `Send` and run on any executor.

mod bucket;
mod client;
mod objects;
mod scan;
mod snapshot;
mod status;
mod transaction;

pub use bucket::Bucket;
pub use client::Client;
pub use objects::{Buffer, Objects, View};
pub use scan::Scan;
pub use snapshot::Snapshot;
pub use status::{ClusterStatus, MemoryUse, ObjectFigures, ServerFigures, ServerStatus, status};
pub use transaction::{Retry, Transaction};
