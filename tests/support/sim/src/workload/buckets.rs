//! Buckets, by number: the default one, a second that lasts, and those that come and go. No name is used twice.

use farleaf_common::ErrorKind;
use farleaf_compute::{Bucket, CheckReport, SweepReport};
use futures_util::future::join_all;

use super::keys::Spot;
use super::{Actor, Workload};
use crate::world::dice::{chance, index, pick};
use crate::world::notes::require;

/// How many buckets are never dropped.
pub const LASTING: usize = 2;
const BUCKETS_MAX: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    /// Its creation has not been acknowledged, so nobody uses it.
    Unborn,
    Live,
    Dropping,
    Dropped,
}

fn name(bucket: usize) -> String {
    format!("bucket{bucket}")
}

impl Workload {
    /// The buckets whose creation was acknowledged, and that are at one of these stages.
    pub fn buckets(&self, stages: &[Life]) -> Vec<usize> {
        (0..)
            .zip(self.lives.borrow().iter())
            .filter(|(_, life)| stages.contains(life))
            .map(|(at, _)| at)
            .collect()
    }

    pub fn live_buckets(&self) -> Vec<usize> {
        self.buckets(&[Life::Live])
    }

    pub(super) fn pick_spot(&self) -> Spot {
        let newest = self.lives.borrow().iter().rposition(|&life| life != Life::Unborn).unwrap_or(0);
        match index(..10) {
            _ if self.cluster.plan.only_linked_keys => pick(&self.keys.linked),
            0 | 1 if newest >= LASTING => self.keys.pick_in(newest),
            2 => self.keys.pick_in(index(..LASTING)),
            _ => self.keys.pick(),
        }
    }
}

impl Actor {
    /// Handles are kept, so that they outlive their buckets.
    pub(super) async fn bucket(&self, bucket: usize) -> Option<Bucket> {
        if let Some(handle) = self.buckets.borrow().get(&bucket) {
            return Some(handle.clone());
        }
        let handle = self.call("open_bucket", bucket).judge(self.client.bucket(&name(bucket)).await)?;
        self.buckets.borrow_mut().insert(bucket, handle.clone());
        Some(handle)
    }

    pub(super) async fn lasting_buckets(&self) -> Option<Vec<Bucket>> {
        Some(vec![self.bucket(0).await?, self.bucket(1).await?])
    }

    /// It may be tried again until it succeeds.
    pub async fn create_second_bucket(&self) -> Option<()> {
        match self.client.create_bucket(&name(1)).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Some(()),
            created => self.call("create_bucket", 0).judge(created).map(drop),
        }
    }

    pub(super) async fn create_or_drop(&self) -> Option<()> {
        match self.workload.live_buckets()[LASTING..] {
            [] => self.create().await,
            _ if chance(0.3) => self.create().await,
            ref live => self.drop_bucket(pick(live)).await,
        }
    }

    /// Sometimes two creations race for the name, and one must win.
    async fn create(&self) -> Option<()> {
        let bucket = Some(self.workload.lives.borrow().len()).filter(|&count| count < BUCKETS_MAX)?;
        self.workload.lives.borrow_mut().push(Life::Unborn);
        let create = |_| async {
            let mut call = self.call("create_bucket", bucket);
            match self.client.create_bucket(&name(bucket)).await {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Some(false),
                created => call.judge(created).map(|_| true),
            }
        };
        let wins = join_all((0..index(1..=2)).map(create)).await.into_iter().collect::<Option<Vec<_>>>()?;
        require!(wins.iter().filter(|&&won| won).count() == 1, "the creations of one name ended as {wins:?}");
        self.workload.lives.borrow_mut()[bucket] = Life::Live;
        let fill = (0..index(..12)).map(|_| self.put(self.workload.keys.pick_in(bucket)));
        join_all(fill).await.into_iter().collect()
    }

    async fn drop_bucket(&self, bucket: usize) -> Option<()> {
        // Only this call drops the bucket, so it must find it.
        let mut call = self.call("drop_bucket", 0);
        self.workload.lives.borrow_mut()[bucket] = Life::Dropping;
        call.judge(self.client.drop_bucket(&name(bucket)).await)?;
        self.workload.lives.borrow_mut()[bucket] = Life::Dropped;
        Some(())
    }

    pub async fn vacuum(&self) -> Option<SweepReport> {
        self.call("vacuum", 0).judge(self.client.vacuum().await)
    }

    pub async fn check(&self) -> Option<CheckReport> {
        let report = self.call("check", 0).judge(self.client.check().await)?;
        require!(report.problems.is_empty(), "the check found {:#?}", report.problems);
        Some(report)
    }
}
