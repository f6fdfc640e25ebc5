//! The interface for a server that builds its own data model on Farleaf, as the Redis server does.
//!
//! It is all that such a server may use of this crate, and it is not part of the `farleaf` library. Compared
//! with the library's handles, it can:
//!
//! - keep data in buckets that users do not see, and store any bytes under the reserved tags;
//! - learn a value's length and attributes, or change its deadline, without moving the value;
//! - let a pipeline of operations share one wait for the disk ([`Bucket::pipelined`]);
//! - bound its memory, because a read asks for room before it fetches a value ([`Reserve`]);
//! - take time, timers and randomness from the client's [`Runtime`], so that it can run in the simulator.
//!
//! There are three ways to reach data. A [`Bucket`] runs linearizable operations on single keys. A
//! [`Transaction`] reads and writes any keys atomically. A [`Snapshot`] reads one moment and never conflicts.

mod bucket;
mod page;
mod transaction;

pub use bucket::{Bucket, Observation};
pub use farleaf_common::{Durability, Error, ErrorKind, FabricKind, Result, Runtime};
pub use farleaf_layout::KEY_BYTES_MAX;
pub use transaction::{Snapshot, Transaction};

use super::Client;
pub use super::{ClusterStatus, Retry};
pub use crate::btree::Version;
pub use crate::key_range::KeyRange;
pub use crate::kv::{Attributes, Item, NoRoom, Page, PageRequest, Reserve, Row, Summary};
pub use crate::remote::Deferred;

/// A connection to a cluster. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Engine(Client);

impl From<Client> for Engine {
    fn from(client: Client) -> Self {
        Self(client)
    }
}

impl Engine {
    /// The clock, timers, tasks and randomness of this client: the operating system's, or the simulator's.
    #[inline]
    pub fn runtime(&self) -> &(dyn Runtime + 'static) {
        &*self.0.client().cluster.runtime
    }

    /// When the cluster acknowledges writes.
    pub fn durability(&self) -> Durability {
        self.0.durability()
    }

    /// How this client reaches the cluster's memory.
    pub fn fabric(&self) -> FabricKind {
        self.0.fabric()
    }

    /// The memory that this client's cache takes.
    pub fn cache_bytes(&self) -> usize {
        self.0.cache_bytes()
    }

    /// The figures of every memory server.
    pub async fn status(&self) -> Result<ClusterStatus> {
        self.0.status().await
    }

    /// The bucket that has no name, and always exists.
    pub fn default_bucket(&self) -> Bucket {
        super::Bucket::clone(&self.0).into()
    }

    /// Opens a bucket that users see, or fails with `NoSuchBucket`.
    pub async fn bucket(&self, name: &str) -> Result<Bucket> {
        self.0.bucket(name).await.map(Bucket::from)
    }

    /// Creates a bucket that users see, or fails with `AlreadyExists`.
    pub async fn create_bucket(&self, name: &str) -> Result<Bucket> {
        self.0.create_bucket(name).await.map(Bucket::from)
    }

    /// Opens or creates a bucket that users cannot list, open or drop. Its name cannot clash with theirs.
    pub async fn hidden_bucket(&self, name: &str) -> Result<Bucket> {
        self.0.hidden_bucket(name).await.map(Bucket::from)
    }

    /// Begins a transaction.
    pub fn transaction(&self) -> Transaction {
        Transaction(self.0.transaction())
    }

    /// Opens a view of all buckets as they are now.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.0.snapshot().await.map(Snapshot)
    }

    /// Paces a loop that tries again after conflicts, up to the client's timeout.
    pub fn retry(&self) -> Retry {
        self.0.retry()
    }

    /// Makes every write that was acknowledged before this call durable.
    pub async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }
}
