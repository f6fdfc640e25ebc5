//! An ordered, durable key-value store whose B+tree lives in disaggregated memory.
//!
//! A [`Client`] searches and changes the tree itself, with one-sided verbs. Start a cluster with
//! `farleaf dev --dir data`, and then:
//!
//! ```no_run
#![doc = include_str!("../examples/quickstart.rs")]
//! ```
//!
//! | To | Use |
//! |---|---|
//! | connect, and manage buckets | [`Client`], [`Options`] |
//! | read and write single keys | [`Bucket`], which a client dereferences to |
//! | read keys in order | [`Bucket::range`], [`Bucket::prefix`], [`Scan`] |
//! | change several keys at once | [`Client::transact`], [`Transaction`] |
//! | read one moment while others write | [`Client::snapshot`], [`Snapshot`] |
//! | share large, write-once values | [`Client::objects`], [`Objects`] |
//! | keep many operations in flight | [`nonblocking`] |
//!
//! The handles here block the calling thread and need no runtime. A call that makes no progress fails after
//! about [`Options::timeout`], and the [`ErrorKind`] of a failure says whether it may have changed anything.

mod blocking;
pub mod nonblocking;

pub use blocking::{Bucket, Buffer, Client, Objects, Scan, Snapshot, Transaction};
pub use farleaf_compute::{
    Attributes, CheckReport, ClusterStatus, Cost, Durability, Error, ErrorKind, FabricKind, Item,
    KEY_BYTES_MAX, KeyRange, MemoryUse, Meter, Metrics, OBJECT_BYTES_MAX, ObjectFigures, Observed, Operation,
    OperationMetrics, Options, Result, ServerFigures, ServerStatus, SweepReport, Token, VALUE_BYTES_MAX,
    VerbsOptions, Version, View,
};
