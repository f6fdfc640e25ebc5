//! The client commands. Each connects to a cluster, does one thing, and exits.

mod buckets;
mod export;
mod format;
mod import;
mod input;
mod keys;
mod maintenance;
mod object;
mod scan;
mod status;
mod target;

pub use buckets::BucketArgs;
pub use export::ExportArgs;
pub use import::ImportArgs;
pub use keys::{KeyArgs, PutArgs};
pub use maintenance::{check, describe_check, flush, vacuum};
pub use object::ObjectArgs;
pub use scan::ScanArgs;
pub use status::{StatusArgs, cluster_status};
pub use target::{Target, with_client};
