//! Connecting, and what concerns more than one bucket.

use std::ops::Deref;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::{BucketName, ListBuckets, OpenBucket};
use farleaf_common::{Durability, Error, ErrorKind, FabricKind, Result, Runtime, Settings, System};
use farleaf_fabric::{Fabric, FabricError, Role, Verb};
use farleaf_layout::{ServerId, TreeId};

use super::bucket::Connection;
use super::{Bucket, ClusterStatus, Objects, Retry, Snapshot, Transaction};
use crate::client::{ClientState, await_cluster};
use crate::maintenance::{self, CheckReport, SweepReport, Sweeper, buckets};
use crate::metrics::{Meter, Metrics};
use crate::options::Options;
use crate::remote::{Cluster, retry};

const NAME_BYTES_MAX: usize = 255;

/// A connection to a cluster. It dereferences to the default [`Bucket`].
///
/// Cheap to clone, and to share between threads. It reconnects by itself.
#[derive(Clone, Debug)]
pub struct Client(Bucket);

impl Deref for Client {
    type Target = Bucket;

    fn deref(&self) -> &Bucket {
        &self.0
    }
}

impl Client {
    /// Connects to the coordinator, and to every memory server that is up.
    pub async fn connect(options: impl Into<Options>) -> Result<Self> {
        let options = options.into();
        let (runtime, verbs) = (System::start(options.token.clone())?, options.verbs.clone());
        Self::connect_with(runtime, options, move |kind| farleaf_fabric::open(kind, &verbs)).await
    }

    /// Connects through a runtime and a fabric of the caller's, as the simulator does.
    #[doc(hidden)]
    pub async fn connect_with(
        runtime: Arc<dyn Runtime>,
        options: Options,
        open_fabric: impl FnOnce(FabricKind) -> Result<Arc<dyn Fabric>, FabricError>,
    ) -> Result<Self> {
        let coordinator = CoordinatorClient::new(runtime.clone(), options.coordinator.clone());
        let described = await_cluster(&*runtime, &coordinator, &options).await?;
        let fabric = open_fabric(options.fabric.unwrap_or(described.settings.fabric))
            .map_err(|error| ErrorKind::Setup.because(error))?;
        let state = ClientState::start(runtime, fabric, coordinator, described, options)?;
        let default_tree = state.cluster.built_in_tree(TreeId::DEFAULT);
        // The handle is made first, so that dropping it closes the client if connecting fails.
        let client = Self(Bucket::new(Arc::new(Connection(state)), default_tree));
        client.client().connect_to_servers().await?;
        Ok(client)
    }

    fn cluster(&self) -> &Cluster {
        &self.client().cluster
    }

    /// The cluster's settings, the sizes of its nodes among them.
    #[doc(hidden)]
    pub fn settings(&self) -> Settings {
        self.cluster().settings
    }

    /// When the cluster acknowledges writes.
    pub fn durability(&self) -> Durability {
        self.cluster().settings.durability
    }

    /// How this client reaches the cluster's memory.
    pub fn fabric(&self) -> FabricKind {
        self.cluster().fabric_kind()
    }

    /// The memory that the cache takes now.
    pub fn cache_bytes(&self) -> usize {
        self.client().trees.cache.bytes()
    }

    /// What this client and its clones have done since it connected: operations, errors, sampled latencies
    /// and the cost at the fabric.
    pub fn metrics(&self) -> Metrics {
        self.cluster().counters.sum()
    }

    /// See [`Bucket::metered`]. Buckets, transactions and snapshots of the new handle are metered too.
    #[must_use]
    pub fn metered(&self, meter: Arc<Meter>) -> Self {
        Self(self.0.metered(meter))
    }

    /// See [`Bucket::never_cancelled`]. It holds for the buckets that the new handle opens, too.
    #[must_use]
    pub fn never_cancelled(&self) -> Self {
        Self(self.0.never_cancelled())
    }

    /// Creates an empty bucket. A name is 1 to 255 bytes, without control characters.
    pub async fn create_bucket(&self, name: &str) -> Result<Bucket> {
        self.create(bucket_name(name, false)?).await
    }

    /// Opens a bucket that exists.
    pub async fn bucket(&self, name: &str) -> Result<Bucket> {
        let missing =
            || ErrorKind::NoSuchBucket.because(format_args!("there is no bucket {name:?}; create it first"));
        self.open(&bucket_name(name, false)?).await?.ok_or_else(missing)
    }

    /// Opens or creates a bucket that users do not see, for a layer such as the Redis server.
    pub(super) async fn hidden_bucket(&self, name: &str) -> Result<Bucket> {
        let (name, pacing) = (bucket_name(name, true)?, self.retry());
        loop {
            if let Some(bucket) = self.open(&name).await? {
                return Ok(bucket);
            }
            match self.create(name.clone()).await.map_err(Error::harmless) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => pacing.after(error).await?,
                created => return created,
            }
        }
    }

    #[boxed]
    async fn open(&self, name: &BucketName) -> Result<Option<Bucket>> {
        let deadline = self.deadline();
        let request = self.request(&deadline);
        let tree = retry!(
            request,
            request.cluster.coordinator.call(OpenBucket(name.clone()), request.wait_limit()).await
        )?;
        Ok(tree.map(|tree| self.with_tree(tree)))
    }

    #[boxed]
    async fn create(&self, name: BucketName) -> Result<Bucket> {
        if self.open(&name).await?.is_some() {
            return Err(
                ErrorKind::AlreadyExists.because(format_args!("the bucket {:?} exists already", name.name))
            );
        }
        let creating = buckets::create(self.owned_tree(), name);
        Ok(self.with_tree(self.request(&self.deadline()).run_to_completion(creating).await?))
    }

    /// The names of the buckets, sorted. The default bucket has none.
    pub async fn bucket_names(&self) -> Result<Vec<String>> {
        let deadline = self.deadline();
        let request = self.request(&deadline);
        let catalogue =
            retry!(request, request.cluster.coordinator.call(ListBuckets, request.wait_limit()).await)?;
        Ok(catalogue
            .buckets
            .into_iter()
            .filter(|(name, _)| !name.hidden)
            .map(|(name, _)| name.name)
            .collect())
    }

    /// Drops a bucket. Once this returns no client can read it; its large values are freed in the background.
    pub async fn drop_bucket(&self, name: &str) -> Result<()> {
        let dropping = buckets::drop_bucket(self.owned_tree(), bucket_name(name, false)?);
        self.request(&self.deadline()).run_to_completion(dropping).await
    }

    /// The cluster's objects: large, write-once values outside every bucket.
    pub fn objects(&self) -> Objects {
        Objects::new(self)
    }

    /// Begins a transaction.
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self)
    }

    /// Paces a loop that runs a transaction until it commits.
    pub fn retry(&self) -> Retry {
        Retry::new(self)
    }

    /// Runs `body` in a transaction and commits it, again after each conflict, up to the timeout. An error
    /// from `body` rolls it back, and is returned only if the reads behind it were of one moment.
    pub async fn transact<T>(&self, mut body: impl AsyncFnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        let retry = self.retry();
        loop {
            let mut transaction = self.transaction();
            let outcome = match body(&mut transaction).await {
                Ok(value) => transaction.commit().await.map(|()| value),
                Err(error) if error.is_retryable() => Err(error),
                Err(error) => transaction.roll_back().await.and(Err(error)),
            };
            match outcome {
                Ok(value) => return Ok(value),
                Err(error) => retry.after(error).await?,
            }
        }
    }

    /// Opens a view of all buckets as they are now.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::open(self).await
    }

    /// Makes every write that was acknowledged before this call durable. If a server has restarted with
    /// writes of this client only in memory, it fails with `OutcomeUnknown`, once.
    pub async fn flush(&self) -> Result<()> {
        self.request(&self.deadline()).flush_servers(true).await
    }

    /// Walks every tree and verifies every invariant.
    pub async fn check(&self) -> Result<CheckReport> {
        let deadline = self.deadline();
        let tree = self.store(&deadline).tree;
        // Each attempt has a deadline of its own, which it renews as it goes. This one bounds the retries.
        retry!(tree.request, maintenance::check(&tree.fork().tree()).await)
    }

    /// Merges thin nodes and frees all that nothing points to, now.
    pub async fn vacuum(&self) -> Result<SweepReport> {
        let owned = self.owned_tree();
        let sweeping = async move {
            let tree = owned.tree();
            retry!(tree.request, Sweeper::new(tree.fork().tree()).run().await)
        };
        self.request(&self.deadline()).run_to_completion(sweeping).await
    }

    /// The figures of every memory server.
    pub async fn status(&self) -> Result<ClusterStatus> {
        let cluster = self.cluster();
        super::status(&cluster.runtime, &cluster.options.coordinator, cluster.options.timeout).await
    }

    /// One READ of a word of a memory server, which shows that the fabric reaches it.
    #[doc(hidden)]
    pub async fn ping(&self, server: u16) -> Result<()> {
        let deadline = self.deadline();
        let request = self.request(&deadline);
        if usize::from(server) >= request.cluster.servers().len() {
            return Err(ErrorKind::InvalidInput.because(format_args!("there is no {}", ServerId(server))));
        }
        let (session, mut batch) = (request.session(ServerId(server)).await?, request.buffer(Role::Leaf)?);
        batch.push(Verb::Read { remote: session.map.epochs(), local: 0, len: 8 });
        request.round_trip(&session, batch).await.map(drop)
    }

    /// Finishes background work, flushes, and disconnects all clones of this client. Dropping the last handle
    /// does the same in the background, for as long as the process lives.
    pub async fn close(&self) -> Result<()> {
        self.client().close().await
    }
}

fn bucket_name(name: &str, hidden: bool) -> Result<BucketName> {
    if (1..=NAME_BYTES_MAX).contains(&name.len()) && !name.contains(char::is_control) {
        Ok(BucketName { hidden, name: name.to_owned() })
    } else {
        Err(ErrorKind::InvalidInput.because(format_args!(
            "a bucket's name is 1 to {NAME_BYTES_MAX} bytes, without control characters"
        )))
    }
}
