//! Transactions. What one has read counts only once it has committed.

use farleaf_compute::{Bucket, Transaction};

use super::Actor;
use super::call::{Call, Footprint};
use super::keys::{Span, Spot};
use super::plain::id;
use super::values::Value;
use crate::world::clock::{self, MICRO};
use crate::world::dice::{self, chance, index, pick};
use crate::world::executor::sleep;
use crate::world::notes::require;

struct Draft<'a> {
    actor: &'a Actor,
    buckets: Vec<Bucket>,
    call: Call<'a>,
    transaction: Transaction,
    footprint: Footprint,
}

impl Draft<'_> {
    fn note(&mut self, spot: Spot, seen: Option<u64>) {
        match self.footprint.writes.get(&spot) {
            Some(&own) => require!(own == seen, "a transaction wrote {own:?} to {spot:?}, and read {seen:?}"),
            None => self.footprint.reads.push((spot, seen)),
        }
    }

    async fn get(&mut self, spot: Spot) -> Option<Option<Value>> {
        let found = self.transaction.get(&self.buckets[spot.bucket], self.actor.name(spot)).await;
        let found = self.actor.recognise(self.call.judge(found)?);
        self.note(spot, id(&found));
        Some(found)
    }

    async fn range(&mut self, span: Span) -> Option<()> {
        let (actor, bucket) = (self.actor, &self.buckets[span.bucket]);
        let range = actor.workload.keys.range(&span);
        let pairs = match span.reverse {
            true => self.transaction.range_reverse(bucket, range, span.limit).await,
            false => self.transaction.range(bucket, range, span.limit).await,
        };
        let pairs = self.call.judge(pairs)?;
        let pairs = pairs.iter().map(|(key, bytes)| actor.recognise_pair(&span, key, bytes));
        for (spot, seen) in actor.reads_of(&span, &pairs.collect::<Option<_>>()?) {
            self.note(spot, seen);
        }
        Some(())
    }

    fn write(&mut self, spot: Spot, new: Option<Value>) -> Option<()> {
        let (bucket, name) = (&self.buckets[spot.bucket], self.actor.name(spot));
        self.footprint.writes.insert(spot, id(&new));
        self.call.judge(match new {
            Some(value) => self.transaction.put(bucket, name, value.bytes),
            None => self.transaction.delete(bucket, name),
        })
    }

    /// Writes a key outside the groups, perhaps of a bucket that is being dropped.
    async fn write_elsewhere(&mut self) -> Option<()> {
        let spot = self.actor.workload.pick_spot();
        let (bucket, value) = (self.actor.bucket(spot.bucket).await?, self.actor.workload.values.fresh());
        self.call.bucket = spot.bucket;
        self.footprint.writes.insert(spot, Some(value.id));
        self.call.judge(self.transaction.put(&bucket, self.actor.name(spot), value.bytes))
    }

    async fn commit(self) -> Option<()> {
        let Self { mut call, transaction, footprint, .. } = self;
        let actions = call.actions(&footprint);
        actions.iter().for_each(|action| call.attempt(action.clone()));
        call.judge(transaction.commit().await)?;
        call.returned = Some(clock::tick());
        actions.into_iter().for_each(|action| call.did(action));
        Some(())
    }
}

impl Actor {
    async fn begin(&self, name: &'static str) -> Option<Draft<'_>> {
        let (buckets, call) = (self.lasting_buckets().await?, self.call(name, 0));
        Some(Draft {
            actor: self,
            buckets,
            call,
            transaction: self.client.transaction(),
            footprint: Footprint::default(),
        })
    }

    pub(super) async fn transaction(&self) -> Option<()> {
        let (keys, mut draft) = (&self.workload.keys, self.begin("transaction").await?);
        for _ in 0..index(2..=5) {
            let spot = pick(&keys.linked);
            match index(..10) {
                0..4 => _ = draft.get(spot).await?,
                4 => draft.range(keys.span_near(spot)).await?,
                _ => draft.write(spot, self.fresh_or_none())?,
            }
            if chance(0.1) {
                sleep(dice::spread(400 * MICRO)).await;
            }
        }
        if chance(0.3) {
            draft.write_elsewhere().await?;
        }
        if chance(0.03) { Some(()) } else { draft.commit().await }
    }

    pub async fn transfer(&self) -> Option<()> {
        let (mut accounts, mut draft) = (self.workload.keys.accounts.clone(), self.begin("transfer").await?);
        dice::shuffle(&mut accounts);
        let amount = dice::number(1..1000) as i64;
        for (account, change) in accounts.into_iter().zip([amount, -amount]) {
            let balance = draft.get(account).await?.map_or(0, |value| value.amount);
            draft.write(account, Some(self.workload.values.with_amount(balance + change)))?;
        }
        draft.commit().await
    }

    pub async fn audit(&self) -> Option<()> {
        let (mut draft, mut total) = (self.begin("audit").await?, 0);
        for &account in &self.workload.keys.accounts {
            total += draft.get(account).await?.map_or(0, |value| value.amount);
        }
        draft.commit().await.map(|()| require!(total == 0, "the accounts add up to {total} in a transaction"))
    }

    /// Deletes every account at once.
    pub async fn close_accounts(&self) -> Option<()> {
        let mut draft = self.begin("transaction").await?;
        self.workload.keys.accounts.iter().try_for_each(|&account| draft.write(account, None))?;
        draft.commit().await
    }
}
