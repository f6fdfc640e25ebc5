//! Transactions. Their reads enter the history only with a commit, since those of an aborted one need not be
//! consistent.

use farleaf_compute::{Bucket, Transaction};

use super::ClientDriver;
use super::call::{Call, ReadWriteSet};
use super::keys::{KeyId, ScanSpec};
use super::plain::id;
use super::values::Value;
use crate::world::clock::{self, MICRO};
use crate::world::executor::sleep;
use crate::world::random::{self, chance, index, pick};
use crate::world::recorder::require;

/// A transaction in progress, with what it has read and written so far.
struct OpenTransaction<'a> {
    driver: &'a ClientDriver,
    buckets: Vec<Bucket>,
    call: Call<'a>,
    transaction: Transaction,
    accesses: ReadWriteSet,
}

impl OpenTransaction<'_> {
    /// Records a read. A read of the transaction's own write is checked at once instead.
    fn record_read(&mut self, key_id: KeyId, seen: Option<u64>) {
        match self.accesses.writes.get(&key_id) {
            Some(&own) => {
                require!(own == seen, "a transaction wrote {own:?} to {key_id:?}, and read {seen:?}")
            }
            None => self.accesses.reads.push((key_id, seen)),
        }
    }

    async fn get(&mut self, key_id: KeyId) -> Option<Option<Value>> {
        let found = self.transaction.get(&self.buckets[key_id.bucket], self.driver.name(key_id)).await;
        let found = self.driver.identify(self.call.check(found)?);
        self.record_read(key_id, id(&found));
        Some(found)
    }

    async fn range(&mut self, spec: ScanSpec) -> Option<()> {
        let (driver, bucket) = (self.driver, &self.buckets[spec.bucket]);
        let range = driver.workload.keys.range(&spec);
        let pairs = match spec.reverse {
            true => self.transaction.range_reverse(bucket, range, spec.limit).await,
            false => self.transaction.range(bucket, range, spec.limit).await,
        };
        let pairs = self.call.check(pairs)?;
        let pairs = pairs.iter().map(|(key, bytes)| driver.identify_pair(&spec, key, bytes));
        for (key_id, seen) in driver.reads_of(&spec, &pairs.collect::<Option<_>>()?) {
            self.record_read(key_id, seen);
        }
        Some(())
    }

    fn write(&mut self, key_id: KeyId, new: Option<Value>) -> Option<()> {
        let (bucket, name) = (&self.buckets[key_id.bucket], self.driver.name(key_id));
        self.accesses.writes.insert(key_id, id(&new));
        self.call.check(match new {
            Some(value) => self.transaction.put(bucket, name, value.bytes),
            None => self.transaction.delete(bucket, name),
        })
    }

    /// Writes a key outside the groups, perhaps of a bucket that is being dropped.
    async fn write_elsewhere(&mut self) -> Option<()> {
        let key_id = self.driver.workload.pick_key();
        let (bucket, value) = (self.driver.bucket(key_id.bucket).await?, self.driver.workload.values.fresh());
        self.call.bucket = key_id.bucket;
        self.accesses.writes.insert(key_id, Some(value.id));
        self.call.check(self.transaction.put(&bucket, self.driver.name(key_id), value.bytes))
    }

    async fn commit(self) -> Option<()> {
        let Self { mut call, transaction, accesses, .. } = self;
        let actions = call.actions(&accesses);
        actions.iter().for_each(|action| call.attempt(action.clone()));
        call.check(transaction.commit().await)?;
        call.returned = Some(clock::tick());
        actions.into_iter().for_each(|action| call.record(action));
        Some(())
    }
}

impl ClientDriver {
    async fn begin(&self, name: &'static str) -> Option<OpenTransaction<'_>> {
        let (buckets, call) = (self.permanent_buckets().await?, self.call(name, 0));
        Some(OpenTransaction {
            driver: self,
            buckets,
            call,
            transaction: self.client.transaction(),
            accesses: ReadWriteSet::default(),
        })
    }

    pub(super) async fn transaction(&self) -> Option<()> {
        let (keys, mut open) = (&self.workload.keys, self.begin("transaction").await?);
        for _ in 0..index(2..=5) {
            let key_id = pick(&keys.linked);
            match index(..10) {
                0..4 => _ = open.get(key_id).await?,
                4 => open.range(keys.scan_near(key_id)).await?,
                _ => open.write(key_id, self.fresh_or_none())?,
            }
            if chance(0.1) {
                sleep(random::log_uniform(400 * MICRO)).await;
            }
        }
        if chance(0.3) {
            open.write_elsewhere().await?;
        }
        if chance(0.03) { Some(()) } else { open.commit().await }
    }

    pub async fn transfer(&self) -> Option<()> {
        let (mut accounts, mut open) = (self.workload.keys.accounts.clone(), self.begin("transfer").await?);
        random::shuffle(&mut accounts);
        let amount = random::number(1..1000) as i64;
        for (account, change) in accounts.into_iter().zip([amount, -amount]) {
            let balance = open.get(account).await?.map_or(0, |value| value.amount);
            open.write(account, Some(self.workload.values.with_amount(balance + change)))?;
        }
        open.commit().await
    }

    pub async fn audit(&self) -> Option<()> {
        let (mut open, mut total) = (self.begin("audit").await?, 0);
        for &account in &self.workload.keys.accounts {
            total += open.get(account).await?.map_or(0, |value| value.amount);
        }
        open.commit().await.map(|()| require!(total == 0, "the accounts add up to {total} in a transaction"))
    }

    /// Deletes every account at once.
    pub async fn close_accounts(&self) -> Option<()> {
        let mut open = self.begin("transaction").await?;
        self.workload.keys.accounts.iter().try_for_each(|&account| open.write(account, None))?;
        open.commit().await
    }
}
