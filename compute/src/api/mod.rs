//! The handles that users hold. Their futures are `Send` and run on any executor.

mod bucket;
mod client;
pub mod engine;
mod objects;
mod reserved_tags;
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

/// Handles have nothing to show but their names.
macro_rules! opaque {
    ($($handle:ident),+) => {$(
        impl std::fmt::Debug for $handle {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($handle)).finish_non_exhaustive()
            }
        }
    )+};
}
opaque!(Retry, Scan, Snapshot, Transaction);
