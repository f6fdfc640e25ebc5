//! The blocking handles. Each call runs the future of its `nonblocking` twin on the calling thread.
//!
//! Nothing can drop such a future half way, so these handles are all `never_cancelled`: their writes neither
//! copy their arguments nor allocate.

mod bucket;
mod client;
mod objects;
mod scan;
mod snapshot;
mod transaction;

pub use bucket::Bucket;
pub use client::Client;
pub use objects::{Buffer, Objects};
pub use scan::Scan;
pub use snapshot::Snapshot;
pub use transaction::Transaction;
