//! The calls that clients make. Every result is either recorded in the history or checked at once.

mod buckets;
mod call;
mod deadlines;
mod keys;
mod objects;
mod plain;
mod scans;
mod transactions;
mod values;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;

use farleaf_compute::{Bucket, Client};
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all, select};

use self::buckets::BucketState;
pub use self::buckets::PERMANENT_BUCKETS;
use self::deadlines::ExpiringKeys;
pub use self::keys::Keys;
use self::values::Values;
use crate::cluster::Cluster;
use crate::runtime::WallClock;
use crate::world::clock::{MICRO, MILLI};
use crate::world::executor::sleep;
use crate::world::process::Process;
use crate::world::random::{self, chance, pick};

/// A kind of call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallKind {
    /// `get`.
    Get,
    /// `get_many`.
    GetMany,
    /// `put`, or `put_item` with a tag or a deadline.
    Put,
    /// `put_many`.
    PutMany,
    /// `insert`.
    Insert,
    /// `delete`.
    Delete,
    /// `get`, then `compare_and_swap`.
    CompareAndSwap,
    /// `update`.
    Update,
    /// Extends the deadline of a key just as it passes, beside readers of that key.
    Deadline,
    /// `range`, either way.
    Scan,
    /// Puts or deletes the next few keys of a fixed order. These calls fill and drain the tree by turns, which
    /// makes nodes split and merge.
    FillOrDrain,
    /// A transaction of gets, ranges, puts and deletes.
    Transaction,
    /// A transaction that moves an amount between two accounts.
    Transfer,
    /// A transaction that adds up the accounts.
    Audit,
    /// Opens a snapshot, and reads it slowly while writers go on.
    Snapshot,
    /// Creates or drops a bucket.
    Bucket,
    /// Stores, retrieves, tests or deletes a few objects.
    Object,
    /// `flush`.
    Flush,
    /// `vacuum`.
    Vacuum,
    /// `check`, beside the writers.
    Check,
}

impl CallKind {
    /// Every kind, with how common it is.
    pub const WEIGHTS: [(Self, u32); 20] = [
        (Self::Get, 60),
        (Self::GetMany, 10),
        (Self::Put, 40),
        (Self::PutMany, 4),
        (Self::Insert, 8),
        (Self::Delete, 12),
        (Self::CompareAndSwap, 10),
        (Self::Update, 10),
        (Self::Deadline, 4),
        (Self::Scan, 12),
        (Self::FillOrDrain, 40),
        (Self::Transaction, 16),
        (Self::Transfer, 12),
        (Self::Audit, 2),
        (Self::Snapshot, 5),
        (Self::Bucket, 2),
        (Self::Object, 12),
        (Self::Flush, 3),
        (Self::Vacuum, 1),
        (Self::Check, 1),
    ];

    /// A random factor for this kind's weight in one plan. It can be 0, except for the basic kinds.
    pub(crate) fn random_weight_factor(self) -> u32 {
        if matches!(self, Self::Get | Self::Put | Self::FillOrDrain) {
            pick(&[1, 1, 3])
        } else {
            pick(&[0, 0, 1, 1, 4])
        }
    }
}

/// The state that all clients of a run share: the keys, the values and the states of the buckets.
pub struct Workload {
    pub cluster: Rc<Cluster>,
    pub keys: Keys,
    values: Values,
    expiring_keys: ExpiringKeys,
    /// The state of each bucket, by its number.
    bucket_states: RefCell<Vec<BucketState>>,
    calls: Cell<u64>,
}

impl Workload {
    pub fn new(cluster: &Rc<Cluster>) -> Rc<Self> {
        Rc::new(Self {
            cluster: cluster.clone(),
            keys: Keys::new(&cluster.plan),
            values: Values::new(&cluster.plan),
            expiring_keys: ExpiringKeys::default(),
            bucket_states: vec![BucketState::Live; PERMANENT_BUCKETS].into(),
            calls: Cell::new(0),
        })
    }

    /// Called when the faults stop. From then on calls must succeed, so large values are turned off if the cluster
    /// may have no room for them.
    pub fn stop_asking_for_room(&self) {
        if self.cluster.plan.can_fill_up() {
            self.values.large_probability.set(0.0);
        }
    }

    pub fn is_done(&self) -> bool {
        self.calls.get() >= self.cluster.plan.operations
    }
}

/// Makes the calls of one client process, and records them.
pub struct ClientDriver {
    workload: Rc<Workload>,
    pub client: Client,
    process: Process,
    wall_clock: WallClock,
    buckets: RefCell<BTreeMap<usize, Bucket>>,
}

impl ClientDriver {
    pub fn new(workload: &Rc<Workload>, process: Process, client: Client, wall_clock: WallClock) -> Self {
        let buckets = BTreeMap::from([(0, Bucket::clone(&client))]).into();
        Self { workload: workload.clone(), client, process, wall_clock, buckets }
    }

    /// Keeps `workers` calls under way until the plan has had enough.
    pub async fn work(&self, workers: usize) {
        let plan = &self.workload.cluster.plan;
        let worker = |_| async {
            while !self.workload.is_done() {
                let call = self.perform(random::weighted(&plan.mix));
                if chance(plan.cancel_probability) {
                    select(call, pin!(sleep(random::log_uniform(MILLI / 2)))).await;
                } else if call.await.is_none() {
                    // Back off, so that calls which fail at once do not use up the whole workload during one
                    // outage.
                    sleep(random::log_uniform(2 * MILLI)).await;
                }
                if chance(0.7) {
                    sleep(random::log_uniform(100 * MICRO)).await;
                }
            }
        };
        join_all((0..workers).map(worker)).await;
    }

    /// Makes one call of this kind. Here and in the submodules, `None` means that a call failed with an allowed
    /// error.
    fn perform(&self, kind: CallKind) -> LocalBoxFuture<'_, Option<()>> {
        let key_id = self.workload.pick_key();
        match kind {
            CallKind::Get => self.get(key_id).map(|found| found.map(drop)).boxed_local(),
            CallKind::GetMany => self.get_many(key_id).boxed_local(),
            CallKind::Put if self.workload.keys.is_draining() && chance(0.7) => {
                self.delete(key_id).boxed_local()
            }
            CallKind::Put => self.put(key_id).boxed_local(),
            CallKind::PutMany => self.put_many(key_id).boxed_local(),
            CallKind::Insert => self.insert(key_id).boxed_local(),
            CallKind::Delete => self.delete(key_id).boxed_local(),
            CallKind::CompareAndSwap => self.compare_and_swap(key_id).boxed_local(),
            CallKind::Update => self.update(key_id).boxed_local(),
            CallKind::Deadline => self.race_a_deadline().boxed_local(),
            CallKind::Scan => self.scan(self.workload.keys.scan_near(key_id)).boxed_local(),
            CallKind::FillOrDrain => self.fill_or_drain().boxed_local(),
            CallKind::Transaction => self.transaction().boxed_local(),
            CallKind::Transfer => self.transfer().boxed_local(),
            CallKind::Audit => self.audit().boxed_local(),
            CallKind::Snapshot => self.snapshot().boxed_local(),
            CallKind::Bucket => self.create_or_drop().boxed_local(),
            CallKind::Object => self.use_objects().boxed_local(),
            CallKind::Flush => self.flush().boxed_local(),
            CallKind::Vacuum => self.vacuum().map(|report| report.map(drop)).boxed_local(),
            CallKind::Check => self.check().map(|report| report.map(drop)).boxed_local(),
        }
    }
}
