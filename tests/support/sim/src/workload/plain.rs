//! Calls on single keys, outside transactions, and `flush`.

use farleaf_compute::{Attributes, Item};
use farleaf_history::{Action, Key, Seen};
use futures_util::future::join_all;

use super::ClientDriver;
use super::keys::KeyId;
use super::values::Value;
use crate::world::clock;
use crate::world::random::{chance, index, weighted};
use crate::world::recorder::require;
use crate::{Race, fabric};

pub fn id(value: &Option<Value>) -> Option<u64> {
    value.as_ref().map(|value| value.id)
}

impl ClientDriver {
    pub(super) fn name(&self, key_id: KeyId) -> &[u8] {
        self.workload.keys.name(key_id)
    }

    pub(super) fn label(&self, key_id: KeyId) -> Key {
        self.workload.keys.label(key_id)
    }

    pub(super) fn identify(&self, bytes: Option<impl AsRef<[u8]>>) -> Option<Value> {
        bytes.map(|bytes| self.workload.values.identify(bytes.as_ref()))
    }

    /// A value to write, or now and then a deletion.
    pub(super) fn fresh_or_none(&self) -> Option<Value> {
        chance(0.8).then(|| self.workload.values.fresh())
    }

    pub async fn get(&self, key_id: KeyId) -> Option<Option<Value>> {
        let (bucket, mut call) = (self.bucket(key_id.bucket).await?, self.call("get", key_id.bucket));
        let found = self.identify(call.check(bucket.get(self.name(key_id)).await)?);
        call.record(Action::read(self.label(key_id), id(&found)));
        Some(found)
    }

    fn some_keys(&self, first: KeyId) -> Vec<KeyId> {
        (0..index(1..8)).map(|_| self.workload.keys.pick_in(first.bucket)).chain([first]).collect()
    }

    pub(super) async fn get_many(&self, first: KeyId) -> Option<()> {
        let (bucket, mut call) = (self.bucket(first.bucket).await?, self.call("get_many", first.bucket));
        let key_ids = self.some_keys(first);
        let names: Vec<_> = key_ids.iter().map(|&key_id| self.name(key_id)).collect();
        let found = call.check(bucket.get_many(&names).await)?;
        for (&key_id, found) in key_ids.iter().zip(found) {
            call.record(Action::read(self.label(key_id), id(&self.identify(found))));
        }
        Some(())
    }

    pub async fn put(&self, key_id: KeyId) -> Option<()> {
        let (bucket, mut call) = (self.bucket(key_id.bucket).await?, self.call("put", key_id.bucket));
        let value = self.workload.values.fresh();
        // All clocks agree on these two deadlines. Those that pass during the run are in `deadlines`.
        let (tag, expires_ms) =
            weighted(&[((0, None), 20), ((3, None), 1), ((0, Some(u64::MAX)), 1), ((0, Some(1)), 1)]);
        let action = Action::write(self.label(key_id), (expires_ms != Some(1)).then_some(value.id));
        call.attempt(action.clone());
        let item = Item { value: &value.bytes[..], attributes: Attributes::new(tag, expires_ms) };
        let lacks_link = fabric::has_lost_link(self.process, self.workload.cluster.largest_memserver());
        call.check(bucket.put_item(self.name(key_id), item).await)?;
        Race::PutWithoutLink.count_if(lacks_link);
        call.record(action);
        Some(())
    }

    pub(super) async fn put_many(&self, first: KeyId) -> Option<()> {
        let (bucket, mut call) = (self.bucket(first.bucket).await?, self.call("put_many", first.bucket));
        let mut key_ids = self.some_keys(first);
        key_ids.sort();
        key_ids.dedup();
        let (mut pairs, mut actions) = (Vec::new(), Vec::new());
        for key_id in key_ids {
            let value = self.workload.values.fresh();
            actions.push(Action::write(self.label(key_id), Some(value.id)));
            pairs.push((self.name(key_id), value.bytes));
        }
        actions.iter().for_each(|action| call.attempt(action.clone()));
        call.check_partial(bucket.put_many(&pairs).await)?;
        call.withdraw();
        call.returned = Some(clock::tick());
        actions.into_iter().for_each(|action| call.record(action));
        Some(())
    }

    pub(super) async fn insert(&self, key_id: KeyId) -> Option<()> {
        let (bucket, mut call) = (self.bucket(key_id.bucket).await?, self.call("insert", key_id.bucket));
        let value = self.workload.values.fresh();
        let action = Action::swap(self.label(key_id), Seen::Absent, Some(value.id));
        call.attempt(action.clone());
        let inserted = call.check(bucket.insert(self.name(key_id), &value.bytes).await)?;
        call.record(if inserted { action } else { Action::read(self.label(key_id), Seen::Present) });
        Some(())
    }

    pub async fn delete(&self, key_id: KeyId) -> Option<()> {
        let (bucket, mut call) = (self.bucket(key_id.bucket).await?, self.call("delete", key_id.bucket));
        call.attempt(Action::write(self.label(key_id), None));
        let existed = call.check(bucket.delete(self.name(key_id)).await)?;
        call.record(Action::swap(
            self.label(key_id),
            if existed { Seen::Present } else { Seen::Absent },
            None,
        ));
        Some(())
    }

    pub(super) async fn compare_and_swap(&self, key_id: KeyId) -> Option<()> {
        let (old, new) = (self.get(key_id).await?, self.fresh_or_none());
        let (bucket, mut call) =
            (self.bucket(key_id.bucket).await?, self.call("compare_and_swap", key_id.bucket));
        let action = Action::swap(self.label(key_id), id(&old), id(&new));
        call.attempt(action.clone());
        let [expected, new] = [&old, &new].map(|value| value.as_ref().map(|value| &value.bytes[..]));
        match call.check(bucket.compare_and_swap(self.name(key_id), expected, new).await)? {
            Ok(()) => call.record(action),
            Err(found) => {
                require!(found.as_deref() != expected, "a swap was refused with the value that it expected");
                call.record(Action::read(self.label(key_id), id(&self.identify(found))));
            }
        }
        Some(())
    }

    pub(super) async fn update(&self, key_id: KeyId) -> Option<()> {
        let (bucket, mut call) = (self.bucket(key_id.bucket).await?, self.call("update", key_id.bucket));
        let mut last = None;
        let change = |old: Option<&[u8]>| {
            let new = self.fresh_or_none();
            // The closure runs again only if its previous result was not stored.
            call.withdraw();
            call.attempt(
                last.insert(Action::swap(self.label(key_id), id(&self.identify(old)), id(&new))).clone(),
            );
            new.map(|value| value.bytes)
        };
        let updated = bucket.update(self.name(key_id), change).await;
        call.check(updated).and(last).map(|action| call.record(action))
    }

    /// Takes up to four steps of the fill or drain at once.
    pub(super) async fn fill_or_drain(&self) -> Option<()> {
        let step = |_| async {
            let (key_id, is_delete) = self.workload.keys.next_fill_or_drain();
            if is_delete { self.delete(key_id).await } else { self.put(key_id).await }
        };
        join_all((0..index(1..=4)).map(step)).await.into_iter().collect()
    }

    pub async fn flush(&self) -> Option<()> {
        let mut call = self.call("flush", 0);
        call.check(self.client.flush().await).map(|()| call.record(Action::Flush))
    }
}
