//! Connecting, and what concerns more than one bucket.

use std::ops::Deref;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::{
    self, BeginTree, BucketName, CreateBucket, Describe, DropBucket, ListBuckets, OpenBucket,
};
use farleaf_common::{Deadline, Durability, Error, ErrorKind, FabricKind, Result, Runtime, Settings, System};
use farleaf_fabric::{Fabric, FabricError, Role, Verb};
use farleaf_layout::{ServerId, TreeId};
use futures_util::future::join_all;
use tokio::sync::mpsc;

use super::{Bucket, ClusterStatus, Objects, Retry, Snapshot, Transaction};
use crate::cluster::Cluster;
use crate::op::{Call, persist};
use crate::{CheckReport, Meter, Metrics, Options, SweepReport, upkeep};

const NAME_BYTES_MAX: usize = 255;

/// Closes the client when its last handle goes.
pub(super) struct Connection {
    pub cluster: Arc<Cluster>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let closing = upkeep::close(self.cluster.clone());
        self.cluster.runtime.spawn(async { drop(closing.await) });
    }
}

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
        let described = await_founders(&*runtime, &coordinator, &options).await?;
        let fabric = open_fabric(options.fabric.unwrap_or(described.settings.fabric))
            .map_err(|error| ErrorKind::Setup.because(error))?;
        let (opened, sessions) = mpsc::unbounded_channel();
        let cluster =
            Arc::new(Cluster::new(runtime.clone(), fabric, coordinator, described, options, opened)?);
        runtime.spawn(upkeep::keep(cluster.clone(), sessions));
        let client = Self(Bucket::new(
            Arc::new(Connection { cluster: cluster.clone() }),
            cluster.built_in(TreeId::DEFAULT),
        ));
        let limit = cluster.options.timeout.min(cluster.settings.lease);
        // A server that is down fails the calls that need it. Any other refusal will not pass.
        for connected in
            join_all(cluster.servers().map(|server| cluster.connect(server, limit)).collect::<Vec<_>>()).await
        {
            connected.map(drop).or_else(|error| if error.is_retryable() { Ok(()) } else { Err(error) })?;
        }
        Ok(client)
    }

    fn cluster(&self) -> &Arc<Cluster> {
        &self.connection.cluster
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
        self.cluster().options.fabric.unwrap_or(self.cluster().settings.fabric)
    }

    /// The memory that the cache takes now.
    pub fn cache_bytes(&self) -> usize {
        self.cluster().cache.bytes()
    }

    /// What this client and its clones have done since it connected: operations, errors, sampled latencies
    /// and the cost at the fabric.
    pub fn metrics(&self) -> Metrics {
        self.cluster().tallies.sum()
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
        let (name, retry) = (bucket_name(name, true)?, self.retry());
        loop {
            if let Some(bucket) = self.open(&name).await? {
                return Ok(bucket);
            }
            match self.create(name.clone()).await.map_err(Error::harmless) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => retry.after(error).await?,
                created => return created,
            }
        }
    }

    #[boxed]
    async fn open(&self, name: &BucketName) -> Result<Option<Bucket>> {
        let deadline = self.deadline();
        let op = self.op(&deadline);
        let tree = persist!(op, op.cluster.coordinator.call(OpenBucket(name.clone()), op.limit()).await)?;
        Ok(tree.map(|tree| self.sibling(tree)))
    }

    #[boxed]
    async fn create(&self, name: BucketName) -> Result<Bucket> {
        if self.open(&name).await?.is_some() {
            return Err(
                ErrorKind::AlreadyExists.because(format_args!("the bucket {:?} exists already", name.name))
            );
        }
        let call = self.call();
        let creating = async move {
            let op = call.op();
            persist!(op, create_tree(&call, &name).await.inspect_err(|error| op.leave_to_sweep(error)))
        };
        Ok(self.sibling(self.op(&self.deadline()).finish(creating).await?))
    }

    /// The names of the buckets, sorted. The default bucket has none.
    pub async fn bucket_names(&self) -> Result<Vec<String>> {
        let deadline = self.deadline();
        let op = self.op(&deadline);
        let catalogue = persist!(op, op.cluster.coordinator.call(ListBuckets, op.limit()).await)?;
        Ok(catalogue
            .buckets
            .into_iter()
            .filter(|(name, _)| !name.hidden)
            .map(|(name, _)| name.name)
            .collect())
    }

    /// Drops a bucket. Once this returns no client can read it; its large values are freed in the background.
    pub async fn drop_bucket(&self, name: &str) -> Result<()> {
        let (name, call) = (bucket_name(name, false)?, self.call());
        let dropping = async move {
            let op = call.op();
            let tree = match persist!(op, take_name(&call, &name).await) {
                // An earlier call may have got no further than the name.
                Err(error) if error.kind() == ErrorKind::NoSuchBucket => {
                    return op.bury_dropped_trees().await.and(Err(error));
                }
                dropped => dropped.inspect_err(|error| op.leave_to_sweep(error))?,
            };
            // The root goes first, so that searches end with the right error.
            let buried =
                persist!(op, op.bury(tree.root).await).and(persist!(op, op.bury_tree(tree.id).await));
            raze_later(op.fork(), tree.id);
            let unfinished = |error| {
                format!("the bucket has lost its name, but may be readable until the next sweep: {error}")
            };
            buried.map(drop).map_err(|error| ErrorKind::OutcomeUnknown.because(unfinished(error)))
        };
        self.op(&self.deadline()).finish(dropping).await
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
        Snapshot::open(self, &self.deadline()).await
    }

    /// Makes every write that was acknowledged before this call durable. If a server has restarted with
    /// writes of this client only in memory, it fails with `OutcomeUnknown`, once.
    pub async fn flush(&self) -> Result<()> {
        self.op(&self.deadline()).flush_writes(true).await
    }

    /// Walks every tree and verifies every invariant.
    pub async fn check(&self) -> Result<CheckReport> {
        let deadline = self.deadline();
        let op = self.op(&deadline);
        persist!(op, op.fork().op().check().await)
    }

    /// Merges thin nodes and frees all that nothing points to, now.
    pub async fn vacuum(&self) -> Result<SweepReport> {
        let call = self.call();
        let sweeping = async move {
            let op = call.op();
            persist!(op, op.fork().op().sweep().await)
        };
        self.op(&self.deadline()).finish(sweeping).await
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
        let op = self.op(&deadline);
        if usize::from(server) >= op.cluster.servers().len() {
            return Err(ErrorKind::InvalidInput.because(format_args!("there is no {}", ServerId(server))));
        }
        let (session, mut batch) = (op.session(ServerId(server)).await?, op.buffer(Role::Leaf)?);
        batch.push(Verb::Read { remote: session.map.epochs(), local: 0, len: 8 });
        op.run(&session, batch).await.map(drop)
    }

    /// Finishes background work, flushes, and disconnects all clones of this client. Dropping the last handle
    /// does the same in the background, for as long as the process lives.
    pub async fn close(&self) -> Result<()> {
        upkeep::close(self.cluster().clone()).await
    }
}

#[boxed]
async fn await_founders(
    runtime: &dyn Runtime,
    coordinator: &CoordinatorClient,
    options: &Options,
) -> Result<coordinator::Cluster> {
    let deadline = Deadline::new(options.timeout);
    loop {
        let cluster = coordinator.call(Describe, options.timeout).await?;
        if let Some(lost) = cluster.members.iter().position(|member| member.lost) {
            return Err(ErrorKind::DataLost.because(format_args!(
                "{} restarted with durability none, so its part of the data is lost; start a new cluster",
                ServerId(lost as u16)
            )));
        }
        let (joined, founders) = (cluster.members.len(), cluster.settings.founders);
        if joined >= founders {
            return Ok(cluster);
        }
        let short =
            format!("only {joined} of the cluster's {founders} memory servers have joined; start the others");
        deadline.back_off(runtime, ErrorKind::Unavailable.because(short)).await?;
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

async fn create_tree(call: &Call, name: &BucketName) -> Result<coordinator::TreeRef> {
    let op = call.op();
    let tree = op.plant(op.cluster.coordinator.call(BeginTree, op.limit()).await?).await?;
    let named = op.cluster.coordinator.call_once(CreateBucket { name: name.clone(), tree }, op.limit()).await;
    if named.as_ref().is_err_and(|error| error.kind() != ErrorKind::OutcomeUnknown) {
        raze_later(op.fork(), tree.id);
    }
    named.map(|()| tree)
}

async fn take_name(call: &Call, name: &BucketName) -> Result<coordinator::TreeRef> {
    let op = call.op();
    let coordinator = &op.cluster.coordinator;
    let tree = coordinator.call(OpenBucket(name.clone()), op.limit()).await?.ok_or_else(|| name.missing())?;
    coordinator.call_once(DropBucket { name: name.clone(), tree: tree.id }, op.limit()).await
}

fn raze_later(call: Call, tree: TreeId) {
    call.op().fork().op().spawn(async move {
        let op = call.op();
        if let Err(error) = persist!(op, op.fork().op().raze(tree).await) {
            op.leave_to_sweep(&error);
        }
    });
}
