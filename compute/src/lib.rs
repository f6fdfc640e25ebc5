//! Farleaf's client: the B+tree, run over one-sided verbs. Use it through the `farleaf` crate.
//!
//! The modules are layers, listed here from the top down. Each imports only from the rows below its own, and
//! a test keeps it so.
//!
//! | Layer | Main type | Job |
//! |---|---|---|
//! | `api` | [`Client`], [`Bucket`], [`engine::Engine`] | The public handles. |
//! | `client` | `ClientState` | Connecting, background tasks and closing. |
//! | `txn`, `maintenance`, `objects` | `Committer`, `Sweeper`, `ObjectClient` | Commits; garbage collection and checks; objects. |
//! | `kv` | `Store` | Values, deadlines, scans and snapshots. |
//! | `intents` | `StatusTable` | Resolving the entries that committing transactions leave. |
//! | `btree` | `Tree` | Searching, locking, splitting and merging. Every write of a key goes through `Tree::apply`. |
//! | `extent` | `StagedExtent` | The memory of large values. |
//! | `remote`, `cache` | `Request`, `Cache` | Sessions, round trips, log records and durability; cached nodes. |
//! | `metrics`, `options`, `key_range` | | Plain data. |
//!
//! `docs/architecture.md` follows one put through the files.
//!
//! An `async fn` is compiled again in every crate that awaits it, and its state becomes part of its caller's. So a
//! function that a cached get or put does not need is marked `#[boxed]`, which makes it return a boxed future. So is
//! one step of each recursion, where Rust requires it.

mod api;
mod btree;
mod cache;
mod client;
mod extent;
mod intents;
mod key_range;
mod kv;
mod maintenance;
mod metrics;
mod objects;
mod options;
mod remote;
mod txn;

pub use api::engine;
pub use api::{Bucket, Client, Retry, Scan, Snapshot, Transaction};
pub use api::{Buffer, Objects, View};
pub use api::{ClusterStatus, MemoryUse, ObjectFigures, ServerFigures, ServerStatus, status};
pub use btree::Version;
pub use farleaf_common::protocol::objects::OBJECT_BYTES_MAX;
pub use farleaf_common::{Durability, Error, ErrorKind, FabricKind, Result, Settings, Token};
pub use farleaf_fabric::{VerbsOptions, block_on};
pub use farleaf_layout::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
pub use key_range::KeyRange;
pub use kv::{Attributes, Item, Observed};
pub use maintenance::{CheckReport, SweepReport};
pub use metrics::{Cost, Meter, Metrics, Operation, OperationMetrics};
pub use options::Options;

const _: () = assert!(farleaf_fabric::REGION_BYTES == farleaf_layout::REGION_BYTES);
