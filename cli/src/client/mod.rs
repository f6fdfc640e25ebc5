//! The commands that connect, do one thing and leave.

mod buckets;
mod export;
mod format;
mod import;
mod input;
mod keys;
mod object;
mod scan;
mod status;
mod target;
mod upkeep;

pub use buckets::BucketArgs;
pub use export::ExportArgs;
pub use import::ImportArgs;
pub use keys::{KeyArgs, PutArgs};
pub use object::ObjectArgs;
pub use scan::ScanArgs;
pub use status::{StatusArgs, cluster_status};
pub use target::{Target, with_client};
pub use upkeep::{check, describe_check, flush, vacuum};
