//! Farleaf's client: the B+tree, run over one-sided verbs. Use it through the `farleaf` crate.
//!
//! From the bottom up: a `session` with each memory server; an `op`, which is one call with its deadline;
//! the `tree` and its `cache`; each `value`, with a `warm` short cut; transactions (`txn`) and `objects`;
//! `upkeep`; the `api`.
//!
//! An `async fn` is compiled again in every crate that awaits it, and its state is part of its caller's.
//! So all that a warm get or put does not need is `#[boxed]`, as is every step of a recursion.

mod api;
mod bulk;
mod cache;
mod cluster;
mod deferred;
mod durability;
mod finish;
mod item;
mod key_range;
mod meter;
mod metrics;
mod objects;
mod op;
mod options;
mod placement;
mod session;
mod tree;
mod txn;
mod upkeep;
mod value;
mod warm;

pub use api::engine;
pub use api::{Bucket, Client, Retry, Scan, Snapshot, Transaction};
pub use api::{Buffer, Objects, View};
pub use api::{ClusterStatus, MemoryUse, ObjectFigures, ServerFigures, ServerStatus, status};
use deferred::Deferred;
pub use farleaf_common::protocol::objects::OBJECT_BYTES_MAX;
pub use farleaf_common::{Durability, Error, ErrorKind, FabricKind, Result, Settings, Token};
pub use farleaf_fabric::{VerbsOptions, block_on};
pub use farleaf_layout::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
use item::Summary;
pub use item::{Attributes, Item, Observed};
pub use key_range::KeyRange;
pub use meter::{Cost, Meter};
pub use metrics::{Metrics, Operation, OperationMetrics};
pub use options::Options;
pub use tree::Version;
pub use upkeep::{CheckReport, SweepReport};

const _: () = assert!(farleaf_fabric::REGION_BYTES == farleaf_layout::REGION_BYTES);
