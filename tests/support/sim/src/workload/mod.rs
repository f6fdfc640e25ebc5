//! What clients do. Every result goes into the history, or is checked on the spot.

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

pub use self::buckets::LASTING;
use self::buckets::Life;
use self::deadlines::ExpiringKeys;
pub use self::keys::Keys;
use self::values::Values;
use crate::cluster::Cluster;
use crate::runtime::WallClock;
use crate::world::clock::{MICRO, MILLI};
use crate::world::dice::{self, chance, pick};
use crate::world::executor::sleep;
use crate::world::process::Process;

/// A kind of call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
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
    /// Puts or deletes the next few keys at once. It fills the tree and empties it by turns.
    Tide,
    /// A transaction of gets, ranges, puts and deletes.
    Transaction,
    /// A transaction that moves an amount between two accounts.
    Transfer,
    /// A transaction that adds up the accounts.
    Audit,
    /// A snapshot, read at leisure.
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

impl Kind {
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
        (Self::Tide, 40),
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

    /// A factor for one seed's weight of this kind.
    pub(crate) fn emphasis(self) -> u32 {
        if matches!(self, Self::Get | Self::Put | Self::Tide) {
            pick(&[1, 1, 3])
        } else {
            pick(&[0, 0, 1, 1, 4])
        }
    }
}

/// What all clients share.
pub struct Workload {
    pub cluster: Rc<Cluster>,
    pub keys: Keys,
    values: Values,
    expiring_keys: ExpiringKeys,
    /// By the buckets' numbers.
    lives: RefCell<Vec<Life>>,
    calls: Cell<u64>,
}

impl Workload {
    pub fn new(cluster: &Rc<Cluster>) -> Rc<Self> {
        Rc::new(Self {
            cluster: cluster.clone(),
            keys: Keys::new(&cluster.plan),
            values: Values::new(&cluster.plan),
            expiring_keys: ExpiringKeys::default(),
            lives: vec![Life::Live; LASTING].into(),
            calls: Cell::new(0),
        })
    }

    /// From now on calls must succeed, so they ask for nothing that a sound cluster may lack.
    pub fn ease_off(&self) {
        if self.cluster.plan.can_fill_up() {
            self.values.large_odds.set(0.0);
        }
    }

    pub fn is_done(&self) -> bool {
        self.calls.get() >= self.cluster.plan.operations
    }
}

/// One client at work.
pub struct Actor {
    workload: Rc<Workload>,
    pub client: Client,
    process: Process,
    wall_clock: WallClock,
    buckets: RefCell<BTreeMap<usize, Bucket>>,
}

impl Actor {
    pub fn new(workload: &Rc<Workload>, process: Process, client: Client, wall_clock: WallClock) -> Self {
        let buckets = BTreeMap::from([(0, Bucket::clone(&client))]).into();
        Self { workload: workload.clone(), client, process, wall_clock, buckets }
    }

    /// Keeps `workers` calls under way until the plan has had enough.
    pub async fn work(&self, workers: usize) {
        let plan = &self.workload.cluster.plan;
        let worker = |_| async {
            while !self.workload.is_done() {
                let call = self.perform(dice::weighted(&plan.mix));
                if chance(plan.impatience) {
                    select(call, pin!(sleep(dice::spread(MILLI / 2)))).await;
                } else if call.await.is_none() {
                    // Calls that fail at once must not use the whole workload up in one outage.
                    sleep(dice::spread(2 * MILLI)).await;
                }
                if chance(0.7) {
                    sleep(dice::spread(100 * MICRO)).await;
                }
            }
        };
        join_all((0..workers).map(worker)).await;
    }

    /// `None` if the call failed.
    fn perform(&self, kind: Kind) -> LocalBoxFuture<'_, Option<()>> {
        let spot = self.workload.pick_spot();
        match kind {
            Kind::Get => self.get(spot).map(|found| found.map(drop)).boxed_local(),
            Kind::GetMany => self.get_many(spot).boxed_local(),
            Kind::Put if self.workload.keys.is_ebbing() && chance(0.7) => self.delete(spot).boxed_local(),
            Kind::Put => self.put(spot).boxed_local(),
            Kind::PutMany => self.put_many(spot).boxed_local(),
            Kind::Insert => self.insert(spot).boxed_local(),
            Kind::Delete => self.delete(spot).boxed_local(),
            Kind::CompareAndSwap => self.compare_and_swap(spot).boxed_local(),
            Kind::Update => self.update(spot).boxed_local(),
            Kind::Deadline => self.race_a_deadline().boxed_local(),
            Kind::Scan => self.scan(self.workload.keys.span_near(spot)).boxed_local(),
            Kind::Tide => self.tide().boxed_local(),
            Kind::Transaction => self.transaction().boxed_local(),
            Kind::Transfer => self.transfer().boxed_local(),
            Kind::Audit => self.audit().boxed_local(),
            Kind::Snapshot => self.snapshot().boxed_local(),
            Kind::Bucket => self.create_or_drop().boxed_local(),
            Kind::Object => self.use_objects().boxed_local(),
            Kind::Flush => self.flush().boxed_local(),
            Kind::Vacuum => self.vacuum().map(|report| report.map(drop)).boxed_local(),
            Kind::Check => self.check().map(|report| report.map(drop)).boxed_local(),
        }
    }
}
