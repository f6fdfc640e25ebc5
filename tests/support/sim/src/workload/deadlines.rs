//! Keys whose deadline passes during the run, while one call extends the deadline and others read the key.
//!
//! The promise is that a key which was reported gone does not come back. Each race has a key of its own that
//! is stored once, in a bucket that nothing else uses, so it is checked here and stays out of the history.
//!
//! Each host judges deadlines by its own clock. So clients share a race only if the plan has no clock skew.
//! With skew, a race is run by the concurrent calls of one client.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use farleaf_common::{Durability, ErrorKind};
use farleaf_compute::{Attributes, Bucket, Item, engine};
use futures_util::future::{join, join_all};

use super::ClientDriver;
use super::values::Value;
use crate::world::clock::{self, MICRO, Nanos};
use crate::world::executor::sleep_until;
use crate::world::process::Process;
use crate::world::random::{chance, index, log_uniform, number, pick, weighted};
use crate::world::recorder::{require, trace};

const BUCKET: &str = "deadlines";

/// What all clients know of the races.
#[derive(Default)]
pub struct ExpiringKeys {
    keys_used: Cell<u64>,
    /// The race that other clients may join.
    newest: RefCell<Option<Rc<ExpiringKey>>>,
}

/// One key with a deadline, and what has been seen of it.
struct ExpiringKey {
    key: String,
    value: Value,
    /// The virtual time at which the clock of the race's clients reaches the deadline.
    expires_at: Nanos,
    /// The servers that ran when the key was stored.
    servers: Vec<Process>,
    was_extension_tried: Cell<bool>,
    was_extended: Cell<bool>,
    was_reported_gone: Cell<bool>,
}

impl ClientDriver {
    /// Creates the bucket of the races. It may be tried again until it succeeds.
    pub async fn create_deadline_bucket(&self) -> Option<()> {
        match self.client.create_bucket(BUCKET).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Some(()),
            created => self.call("create_bucket", 0).check(created).map(drop),
        }
    }

    /// Drops the bucket of the races, if there is one. It may be tried again until it succeeds.
    pub async fn drop_deadline_bucket(&self) -> Option<()> {
        match self.client.drop_bucket(BUCKET).await {
            Err(error) if error.kind() == ErrorKind::NoSuchBucket => Some(()),
            dropped => self.call("drop_bucket", 0).check(dropped),
        }
    }

    /// Extends a key's deadline just before it passes, while other calls read the key.
    pub(super) async fn race_a_deadline(&self) -> Option<()> {
        let bucket = &self.call("open_bucket", 0).check(self.client.bucket(BUCKET).await)?;
        let newest = self.workload.expiring_keys.newest.borrow().clone();
        let race = &*match newest.filter(|race| race.expires_at > clock::now()) {
            Some(race) => race,
            None => self.start_race(bucket).await?,
        };
        let extend = async {
            // A plain extension takes a few round trips, and a transaction may also wait for a disk.
            let lead = if chance(0.7) { number(5 * MICRO..30 * MICRO) } else { log_uniform(400 * MICRO) };
            sleep_until(race.expires_at.saturating_sub(lead)).await;
            self.extend_deadline(bucket, race).await
        };
        let read = |_| async {
            // A read that begins just before the deadline may fetch the old entry, and judge it just after.
            sleep_until((race.expires_at + number(..20 * MICRO)).saturating_sub(15 * MICRO)).await;
            self.read_expiring_key(bucket, race).await
        };
        let (extended, _) = join(extend, join_all((0..index(2..=3)).map(read))).await;
        self.read_expiring_key(bucket, race).await.and(extended)
    }

    async fn start_race(&self, bucket: &Bucket) -> Option<Rc<ExpiringKey>> {
        let (cluster, races) = (&self.workload.cluster, &self.workload.expiring_keys);
        // A server that is restarting could lose the key without a further crash.
        let servers = cluster.is_up().then(|| cluster.servers())?;
        let expires_ms = self.wall_clock.ms_at(clock::now() + 300 * MICRO) + 1;
        let race = Rc::new(ExpiringKey {
            key: races.keys_used.replace(races.keys_used.get() + 1).to_string(),
            value: self.workload.values.fresh(),
            expires_at: self.wall_clock.moment_of(expires_ms),
            servers,
            was_extension_tried: Cell::new(false),
            was_extended: Cell::new(false),
            was_reported_gone: Cell::new(false),
        });
        trace!(self.process, "key {} expires at {}", race.key, race.expires_at);
        let item = Item { value: &race.value.bytes[..], attributes: Attributes::new(0, Some(expires_ms)) };
        self.call("put", 0).check(bucket.put_item(&race.key, item).await)?;
        if cluster.plan.skew == 0 {
            races.newest.replace(Some(race.clone()));
        }
        Some(race)
    }

    /// Takes the deadline away or moves it far off, if the key still exists, in one of the ways that the API has.
    async fn extend_deadline(&self, bucket: &Bucket, race: &ExpiringKey) -> Option<()> {
        let (key, expires_ms) = (&race.key, pick(&[None, Some(u64::MAX)]));
        let item = Item { value: &race.value.bytes[..], attributes: Attributes::new(0, expires_ms) };
        race.was_extension_tried.set(true);
        let name = pick(&["set_deadline", "replace", "transaction"]);
        let mut call = self.call(name, 0);
        let is_extended = if name == "transaction" {
            let mut transaction = self.client.transaction();
            // A transaction that has read a range commits through intents, and any other here as one write.
            let exists = if chance(0.5) {
                call.check(transaction.get(bucket, key).await)?.is_some()
            } else {
                !call.check(transaction.range(bucket, key..=key, 1).await)?.is_empty()
            };
            if exists {
                call.check(transaction.put_item(bucket, key, item))?;
                call.check(transaction.commit().await)?;
            }
            exists
        } else if name == "set_deadline" {
            let bucket = engine::Bucket::from(bucket.clone());
            let (_, observed) = call.check(bucket.summarize(key.as_bytes()).await)?;
            call.check(bucket.set_deadline(key.as_bytes(), &observed, expires_ms).await)?
        } else {
            let observed = call.check(bucket.observe(key).await)?;
            observed.item.is_some() && call.check(bucket.replace(key, &observed, Some(item)).await)?
        };
        if is_extended {
            trace!(self.process, "has extended the deadline of key {key}");
            race.was_extended.set(true);
            self.check_race(race, !race.was_reported_gone.get(), "was reported gone, and then extended");
        }
        Some(())
    }

    /// Reads the key in one of the ways that the API has, and checks the answer.
    async fn read_expiring_key(&self, bucket: &Bucket, race: &ExpiringKey) -> Option<()> {
        let name = weighted(&[("get", 6), ("scan", 2), ("transaction", 2), ("snapshot", 1)]);
        let (key, mut call, called) = (&race.key, self.call(name, 0), clock::now());
        let was_reported_gone = race.was_reported_gone.get();
        let first_value = |pairs: Vec<(Vec<u8>, Vec<u8>)>| pairs.into_iter().next().map(|(_, value)| value);
        let found = match name {
            "get" => call.check(bucket.get(key).await)?,
            "scan" => first_value(call.check(bucket.range(key..=key).collect().await)?),
            "snapshot" => {
                let snapshot = call.check(self.client.snapshot().await)?;
                call.check(snapshot.get(bucket, key).await)?
            }
            _ => {
                let mut transaction = self.client.transaction();
                let found = if chance(0.5) {
                    call.check(transaction.get(bucket, key).await)?
                } else {
                    first_value(call.check(transaction.range(bucket, key..=key, 1).await)?)
                };
                call.check(transaction.commit().await).map(|()| found)?
            }
        };
        trace!(self.process, "{name} finds key {key} {}", if found.is_some() { "present" } else { "gone" });
        if let Some(bytes) = found {
            require!(*bytes == *race.value.bytes, "key {key} has wrong bytes: {}", bytes.escape_ascii());
            self.check_race(race, !was_reported_gone, "was reported gone, and has come back");
            let may_exist = called < race.expires_at || race.was_extension_tried.get();
            self.check_race(race, may_exist, "has outlived its deadline");
        } else {
            race.was_reported_gone.set(true);
            self.check_race(race, !race.was_extended.get(), "was extended, and then reported gone");
            // With skew, the sweep of a client whose clock is ahead may delete the key early.
            let is_due = clock::now() >= race.expires_at || self.workload.cluster.plan.skew > 0;
            self.check_race(race, is_due, "is gone before its deadline");
        }
        Some(())
    }

    /// Fails the run unless `holds`, or a crash in `buffered` mode may have undone a write of the key.
    fn check_race(&self, race: &ExpiringKey, holds: bool, what_else: &str) {
        let cluster = &self.workload.cluster;
        let may_have_crashed = || !cluster.is_up() || cluster.servers() != race.servers;
        let is_excused = || cluster.plan.settings.durability == Durability::Buffered && may_have_crashed();
        require!(holds || is_excused(), "the expiring key {} {what_else}", race.key);
    }
}
