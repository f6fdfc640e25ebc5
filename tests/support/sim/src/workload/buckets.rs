//! Calls that create and drop buckets, and the cluster-wide calls `vacuum` and `check`.
//!
//! Buckets are known by number. Bucket 0 is the default one and bucket 1 is created at the start; those two are
//! permanent. The others are created and dropped during the run, and no name is used twice.

use farleaf_common::ErrorKind;
use farleaf_compute::{Bucket, CheckReport, SweepReport};
use futures_util::future::join_all;

use super::keys::KeyId;
use super::{ClientDriver, Workload};
use crate::world::random::{chance, index, pick};
use crate::world::recorder::require;

/// How many buckets are never dropped.
pub const PERMANENT_BUCKETS: usize = 2;
const BUCKETS_MAX: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketState {
    /// Its creation has not been acknowledged, so nobody uses it.
    Creating,
    Live,
    Dropping,
    Dropped,
}

fn name(bucket: usize) -> String {
    format!("bucket{bucket}")
}

impl Workload {
    /// The numbers of the buckets that are in one of these states.
    pub fn buckets(&self, states: &[BucketState]) -> Vec<usize> {
        (0..)
            .zip(self.bucket_states.borrow().iter())
            .filter(|(_, state)| states.contains(state))
            .map(|(at, _)| at)
            .collect()
    }

    pub fn live_buckets(&self) -> Vec<usize> {
        self.buckets(&[BucketState::Live])
    }

    /// A key for a single-key call. It is sometimes in the newest temporary bucket, which may have been dropped.
    pub(super) fn pick_key(&self) -> KeyId {
        let newest = self
            .bucket_states
            .borrow()
            .iter()
            .rposition(|&state| state != BucketState::Creating)
            .unwrap_or(0);
        match index(..10) {
            _ if self.cluster.plan.only_linked_keys => pick(&self.keys.linked),
            0 | 1 if newest >= PERMANENT_BUCKETS => self.keys.pick_in(newest),
            2 => self.keys.pick_in(index(..PERMANENT_BUCKETS)),
            _ => self.keys.pick(),
        }
    }
}

impl ClientDriver {
    /// Opens a bucket. The handle is cached, so that calls are also made through handles of dropped buckets.
    pub(super) async fn bucket(&self, bucket: usize) -> Option<Bucket> {
        if let Some(handle) = self.buckets.borrow().get(&bucket) {
            return Some(handle.clone());
        }
        let handle = self.call("open_bucket", bucket).check(self.client.bucket(&name(bucket)).await)?;
        self.buckets.borrow_mut().insert(bucket, handle.clone());
        Some(handle)
    }

    pub(super) async fn permanent_buckets(&self) -> Option<Vec<Bucket>> {
        Some(vec![self.bucket(0).await?, self.bucket(1).await?])
    }

    /// Creates the second permanent bucket. It may be retried until it succeeds.
    pub async fn create_second_bucket(&self) -> Option<()> {
        match self.client.create_bucket(&name(1)).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Some(()),
            created => self.call("create_bucket", 0).check(created).map(drop),
        }
    }

    pub(super) async fn create_or_drop(&self) -> Option<()> {
        match self.workload.live_buckets()[PERMANENT_BUCKETS..] {
            [] => self.create().await,
            _ if chance(0.3) => self.create().await,
            ref live => self.drop_bucket(pick(live)).await,
        }
    }

    /// Creates a new bucket and puts a few keys. Sometimes two calls race for the name, and exactly one must win.
    async fn create(&self) -> Option<()> {
        let bucket = Some(self.workload.bucket_states.borrow().len()).filter(|&count| count < BUCKETS_MAX)?;
        self.workload.bucket_states.borrow_mut().push(BucketState::Creating);
        let create = |_| async {
            let mut call = self.call("create_bucket", bucket);
            match self.client.create_bucket(&name(bucket)).await {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Some(false),
                created => call.check(created).map(|_| true),
            }
        };
        let wins = join_all((0..index(1..=2)).map(create)).await.into_iter().collect::<Option<Vec<_>>>()?;
        require!(wins.iter().filter(|&&won| won).count() == 1, "the creations of one name ended as {wins:?}");
        self.workload.bucket_states.borrow_mut()[bucket] = BucketState::Live;
        let fill = (0..index(..12)).map(|_| self.put(self.workload.keys.pick_in(bucket)));
        join_all(fill).await.into_iter().collect()
    }

    async fn drop_bucket(&self, bucket: usize) -> Option<()> {
        // No other call drops this bucket, so `NoSuchBucket` would be wrong. Naming bucket 0 makes that error fail
        // the run.
        let mut call = self.call("drop_bucket", 0);
        self.workload.bucket_states.borrow_mut()[bucket] = BucketState::Dropping;
        call.check(self.client.drop_bucket(&name(bucket)).await)?;
        self.workload.bucket_states.borrow_mut()[bucket] = BucketState::Dropped;
        Some(())
    }

    pub async fn vacuum(&self) -> Option<SweepReport> {
        self.call("vacuum", 0).check(self.client.vacuum().await)
    }

    pub async fn check(&self) -> Option<CheckReport> {
        let report = self.call("check", 0).check(self.client.check().await)?;
        require!(report.problems.is_empty(), "the check found {:#?}", report.problems);
        Some(report)
    }
}
