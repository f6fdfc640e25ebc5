//! Calls on single keys.

use farleaf_compute::{Attributes, Item};
use farleaf_history::{Action, Key, Seen};
use futures_util::future::join_all;

use super::Actor;
use super::keys::Spot;
use super::values::Value;
use crate::world::clock;
use crate::world::dice::{chance, index, weighted};
use crate::world::notes::require;
use crate::{Race, fabric};

pub fn id(value: &Option<Value>) -> Option<u64> {
    value.as_ref().map(|value| value.id)
}

impl Actor {
    pub(super) fn name(&self, spot: Spot) -> &[u8] {
        self.workload.keys.name(spot)
    }

    pub(super) fn label(&self, spot: Spot) -> Key {
        self.workload.keys.label(spot)
    }

    pub(super) fn recognise(&self, bytes: Option<impl AsRef<[u8]>>) -> Option<Value> {
        bytes.map(|bytes| self.workload.values.recognise(bytes.as_ref()))
    }

    /// A value to write, or now and then a deletion.
    pub(super) fn fresh_or_none(&self) -> Option<Value> {
        chance(0.8).then(|| self.workload.values.fresh())
    }

    pub async fn get(&self, spot: Spot) -> Option<Option<Value>> {
        let (bucket, mut call) = (self.bucket(spot.bucket).await?, self.call("get", spot.bucket));
        let found = self.recognise(call.judge(bucket.get(self.name(spot)).await)?);
        call.did(Action::read(self.label(spot), id(&found)));
        Some(found)
    }

    fn some_spots(&self, first: Spot) -> Vec<Spot> {
        (0..index(1..8)).map(|_| self.workload.keys.pick_in(first.bucket)).chain([first]).collect()
    }

    pub(super) async fn get_many(&self, first: Spot) -> Option<()> {
        let (bucket, mut call) = (self.bucket(first.bucket).await?, self.call("get_many", first.bucket));
        let spots = self.some_spots(first);
        let names: Vec<_> = spots.iter().map(|&spot| self.name(spot)).collect();
        let found = call.judge(bucket.get_many(&names).await)?;
        for (&spot, found) in spots.iter().zip(found) {
            call.did(Action::read(self.label(spot), id(&self.recognise(found))));
        }
        Some(())
    }

    pub async fn put(&self, spot: Spot) -> Option<()> {
        let (bucket, mut call) = (self.bucket(spot.bucket).await?, self.call("put", spot.bucket));
        let value = self.workload.values.fresh();
        // All clocks agree on these two deadlines. Those that pass during the run are in `deadlines`.
        let (tag, expires_ms) =
            weighted(&[((0, None), 20), ((3, None), 1), ((0, Some(u64::MAX)), 1), ((0, Some(1)), 1)]);
        let action = Action::write(self.label(spot), (expires_ms != Some(1)).then_some(value.id));
        call.attempt(action.clone());
        let item = Item { value: &value.bytes[..], attributes: Attributes::new(tag, expires_ms) };
        let lacks_link = fabric::has_lost_link(self.process, self.workload.cluster.largest_memserver());
        call.judge(bucket.put_item(self.name(spot), item).await)?;
        Race::PutWithoutLink.count_if(lacks_link);
        call.did(action);
        Some(())
    }

    pub(super) async fn put_many(&self, first: Spot) -> Option<()> {
        let (bucket, mut call) = (self.bucket(first.bucket).await?, self.call("put_many", first.bucket));
        let mut spots = self.some_spots(first);
        spots.sort();
        spots.dedup();
        let (mut pairs, mut actions) = (Vec::new(), Vec::new());
        for spot in spots {
            let value = self.workload.values.fresh();
            actions.push(Action::write(self.label(spot), Some(value.id)));
            pairs.push((self.name(spot), value.bytes));
        }
        actions.iter().for_each(|action| call.attempt(action.clone()));
        call.judge_only(bucket.put_many(&pairs).await)?;
        call.withdraw();
        call.returned = Some(clock::tick());
        actions.into_iter().for_each(|action| call.did(action));
        Some(())
    }

    pub(super) async fn insert(&self, spot: Spot) -> Option<()> {
        let (bucket, mut call) = (self.bucket(spot.bucket).await?, self.call("insert", spot.bucket));
        let value = self.workload.values.fresh();
        let action = Action::swap(self.label(spot), Seen::Absent, Some(value.id));
        call.attempt(action.clone());
        let inserted = call.judge(bucket.insert(self.name(spot), &value.bytes).await)?;
        call.did(if inserted { action } else { Action::read(self.label(spot), Seen::Present) });
        Some(())
    }

    pub async fn delete(&self, spot: Spot) -> Option<()> {
        let (bucket, mut call) = (self.bucket(spot.bucket).await?, self.call("delete", spot.bucket));
        call.attempt(Action::write(self.label(spot), None));
        let existed = call.judge(bucket.delete(self.name(spot)).await)?;
        call.did(Action::swap(self.label(spot), if existed { Seen::Present } else { Seen::Absent }, None));
        Some(())
    }

    pub(super) async fn compare_and_swap(&self, spot: Spot) -> Option<()> {
        let (old, new) = (self.get(spot).await?, self.fresh_or_none());
        let (bucket, mut call) =
            (self.bucket(spot.bucket).await?, self.call("compare_and_swap", spot.bucket));
        let action = Action::swap(self.label(spot), id(&old), id(&new));
        call.attempt(action.clone());
        let [expected, new] = [&old, &new].map(|value| value.as_ref().map(|value| &value.bytes[..]));
        match call.judge(bucket.compare_and_swap(self.name(spot), expected, new).await)? {
            Ok(()) => call.did(action),
            Err(found) => {
                require!(found.as_deref() != expected, "a swap was refused with the value that it expected");
                call.did(Action::read(self.label(spot), id(&self.recognise(found))));
            }
        }
        Some(())
    }

    pub(super) async fn update(&self, spot: Spot) -> Option<()> {
        let (bucket, mut call) = (self.bucket(spot.bucket).await?, self.call("update", spot.bucket));
        let mut last = None;
        let change = |old: Option<&[u8]>| {
            let new = self.fresh_or_none();
            // It is asked again only if the last answer was not stored.
            call.withdraw();
            call.attempt(
                last.insert(Action::swap(self.label(spot), id(&self.recognise(old)), id(&new))).clone(),
            );
            new.map(|value| value.bytes)
        };
        let updated = bucket.update(self.name(spot), change).await;
        call.judge(updated).and(last).map(|action| call.did(action))
    }

    pub(super) async fn tide(&self) -> Option<()> {
        let step = |_| async {
            let (spot, goes) = self.workload.keys.next_of_tide();
            if goes { self.delete(spot).await } else { self.put(spot).await }
        };
        join_all((0..index(1..=4)).map(step)).await.into_iter().collect()
    }

    pub async fn flush(&self) -> Option<()> {
        let mut call = self.call("flush", 0);
        call.judge(self.client.flush().await).map(|()| call.did(Action::Flush))
    }
}
