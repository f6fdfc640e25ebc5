//! Connecting, and what concerns more than one bucket.

use std::ops::Deref;
use std::sync::Arc;

use super::{Bucket, Snapshot};
use crate::nonblocking::{self, block_on};
use crate::{CheckReport, ClusterStatus, Meter, Options, Result, SweepReport};

/// A connection to a cluster. It dereferences to the default [`Bucket`].
///
/// Cheap to clone, and to share between threads; one for each process is enough. It reconnects by itself.
#[derive(Clone, Debug)]
pub struct Client {
    pub(super) inner: nonblocking::Client,
    default: Bucket,
}

impl Deref for Client {
    type Target = Bucket;

    fn deref(&self) -> &Bucket {
        &self.default
    }
}

/// The two share their connections and their cache.
impl From<nonblocking::Client> for Client {
    fn from(client: nonblocking::Client) -> Self {
        let inner = client.never_cancelled();
        Self { default: Bucket((*inner).clone()), inner }
    }
}

impl Client {
    /// Connects to the coordinator, and to every memory server that is up. It takes the coordinator's address,
    /// or [`Options`].
    ///
    /// ```no_run
    /// let mut options = farleaf::Options::new("10.0.0.1:7470");
    /// options.token = farleaf::Token::new("the cluster's secret");
    /// options.cache_bytes = 256 << 20;
    /// let client = farleaf::Client::connect(options)?;
    /// # Ok::<(), farleaf::Error>(())
    /// ```
    pub fn connect(options: impl Into<Options>) -> Result<Self> {
        block_on(nonblocking::Client::connect(options.into())).map(Self::from)
    }

    /// Creates an empty bucket: a tree of its own. A name is 1 to 255 bytes, without control characters.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let fruit = client.create_bucket("fruit")?;
    /// fruit.put("pear", "green")?;
    /// assert_eq!(client.get("pear")?, None);
    /// # Ok(()) });
    /// ```
    pub fn create_bucket(&self, name: &str) -> Result<Bucket> {
        block_on(self.inner.create_bucket(name)).map(Bucket)
    }

    /// Opens a bucket that exists.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.create_bucket("fruit")?.put("pear", "green")?;
    /// assert_eq!(client.bucket("fruit")?.get("pear")?, Some(b"green".to_vec()));
    /// # Ok(()) });
    /// ```
    pub fn bucket(&self, name: &str) -> Result<Bucket> {
        block_on(self.inner.bucket(name)).map(Bucket)
    }

    /// The names of the buckets, sorted. The default bucket has none.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.create_bucket("fruit")?;
    /// assert_eq!(client.bucket_names()?, ["fruit"]);
    /// # Ok(()) });
    /// ```
    pub fn bucket_names(&self) -> Result<Vec<String>> {
        block_on(self.inner.bucket_names())
    }

    /// Drops a bucket. Once this returns no client can read it; its memory is freed in the background.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let fruit = client.create_bucket("fruit")?;
    /// client.drop_bucket("fruit")?;
    /// assert_eq!(fruit.get("pear").unwrap_err().kind(), farleaf::ErrorKind::NoSuchBucket);
    /// # Ok(()) });
    /// ```
    pub fn drop_bucket(&self, name: &str) -> Result<()> {
        block_on(self.inner.drop_bucket(name))
    }

    /// Opens a view of all buckets as they are now.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let before = client.snapshot()?;
    /// client.put("pear", "green")?;
    /// assert_eq!(before.get(&client, "pear")?, None);
    /// # Ok(()) });
    /// ```
    pub fn snapshot(&self) -> Result<Snapshot> {
        block_on(self.inner.snapshot()).map(Snapshot)
    }

    /// Makes every write that was acknowledged before this call durable, which matters in a
    /// [`Buffered`](crate::Durability::Buffered) cluster. If a server has restarted with writes of this client
    /// only in memory, it fails with [`OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown), once.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// client.flush()?;
    /// # Ok(()) });
    /// ```
    pub fn flush(&self) -> Result<()> {
        block_on(self.inner.flush())
    }

    /// Walks every tree and verifies every invariant.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// assert!(client.check()?.problems.is_empty());
    /// # Ok(()) });
    /// ```
    pub fn check(&self) -> Result<CheckReport> {
        block_on(self.inner.check())
    }

    /// Merges thin nodes and frees all that nothing points to, now.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// println!("freed {} bytes", client.vacuum()?.freed_bytes);
    /// # Ok(()) });
    /// ```
    pub fn vacuum(&self) -> Result<SweepReport> {
        block_on(self.inner.vacuum())
    }

    /// The figures of every memory server.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// for server in client.status()?.memservers {
    ///     let figures = server.figures?;
    ///     println!("{}: {} of {} bytes", server.address, figures.used_bytes(), figures.capacity_bytes);
    /// }
    /// # Ok(()) });
    /// ```
    pub fn status(&self) -> Result<ClusterStatus> {
        block_on(self.inner.status())
    }

    /// When the cluster acknowledges writes.
    pub fn durability(&self) -> crate::Durability {
        self.inner.durability()
    }

    /// How this client reaches the cluster's memory.
    pub fn fabric(&self) -> crate::FabricKind {
        self.inner.fabric()
    }

    /// The memory that the cache takes now, up to [`Options::cache_bytes`].
    pub fn cache_bytes(&self) -> usize {
        self.inner.cache_bytes()
    }

    /// What this client and its clones have done since it connected: operations, errors, sampled latencies
    /// and the cost at the fabric.
    ///
    /// ```no_run
    /// # let client = farleaf::Client::connect("127.0.0.1:7470")?;
    /// let metrics = client.metrics();
    /// let gets = metrics.of(farleaf::Operation::Get);
    /// println!("{} gets, of which {} failed", gets.count, gets.errors);
    /// # Ok::<(), farleaf::Error>(())
    /// ```
    pub fn metrics(&self) -> crate::Metrics {
        self.inner.metrics()
    }

    /// See [`Bucket::metered`]. Buckets, transactions and snapshots of the new handle are metered too.
    #[must_use]
    pub fn metered(&self, meter: Arc<Meter>) -> Self {
        self.inner.metered(meter).into()
    }

    /// Finishes background work, flushes, and disconnects all clones of this client. Dropping the last handle
    /// does the same in the background, for as long as the process lives.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.close()?;
    /// assert!(client.get("pear").is_err());
    /// # Ok(()) });
    /// ```
    pub fn close(&self) -> Result<()> {
        block_on(self.inner.close())
    }
}
