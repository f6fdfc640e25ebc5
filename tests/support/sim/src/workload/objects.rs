//! Calls on objects. A batch is recorded as one operation for each key, all with the same call and return times.

use farleaf_history::{Action, Key, Seen};

use super::ClientDriver;
use super::call::Call;
use super::plain::id;
use crate::history::OBJECT_PREFIX;
use crate::world::random::{self, chance, index, pick};

const OBJECTS: u8 = 5;

fn all_keys() -> Vec<Key> {
    (0..OBJECTS).map(|number| [OBJECT_PREFIX, &[b'0' + number]].concat()).collect()
}

fn presence(exists: bool) -> Seen {
    if exists { Seen::Present } else { Seen::Absent }
}

impl Call<'_> {
    fn record_each<T>(&self, keys: &[Key], results: Vec<T>, action: impl Fn(usize, Key, T) -> Action) {
        assert_eq!(keys.len(), results.len(), "a batch has a result for each key");
        (0..)
            .zip(keys)
            .zip(results)
            .for_each(|((at, key), result)| self.record(action(at, key.clone(), result)));
    }
}

impl ClientDriver {
    pub(super) async fn use_objects(&self) -> Option<()> {
        let mut keys = all_keys();
        random::shuffle(&mut keys);
        let keys = &keys[..pick(&[1, 1, 3])];
        match index(..10) {
            0..4 => self.store_objects(keys).await,
            4..7 => self.retrieve_objects(keys).await.map(drop),
            7 => self.test_objects(keys).await,
            _ => self.delete_objects(keys).await,
        }
    }

    async fn store_objects(&self, keys: &[Key]) -> Option<()> {
        let (objects, mut call) = (self.client.objects(), self.call("store_objects", 0));
        let values: Vec<_> = keys.iter().map(|_| self.workload.values.fresh()).collect();
        let store = |at: usize| Action::swap(keys[at].clone(), Seen::Absent, Some(values[at].id));
        (0..keys.len()).for_each(|at| call.attempt(store(at)));
        let won = if keys.len() == 1 && chance(0.3) {
            let mut buffer = call.check(objects.alloc(values[0].bytes.len()).await)?;
            buffer.copy_from_slice(&values[0].bytes);
            call.attempt(store(0));
            buffer.store(&keys[0]).await.map(|won| vec![won])
        } else {
            objects
                .store_many(&Vec::from_iter(keys.iter().zip(values.iter().map(|value| &value.bytes))))
                .await
        };
        let won = call.check(won)?;
        call.record_each(
            keys,
            won,
            |at, key, won| if won { store(at) } else { Action::read(key, Seen::Present) },
        );
        Some(())
    }

    /// Returns how many of the objects exist.
    async fn retrieve_objects(&self, keys: &[Key]) -> Option<u64> {
        let mut call = self.call("retrieve_objects", 0);
        let views = call.check(self.client.objects().retrieve_many(keys).await)?;
        let count = views.iter().flatten().count() as u64;
        call.record_each(keys, views, |_, key, view| Action::read(key, id(&self.identify(view))));
        Some(count)
    }

    async fn test_objects(&self, keys: &[Key]) -> Option<()> {
        let mut call = self.call("test_objects", 0);
        let exist = call.check(self.client.objects().exists_many(keys).await)?;
        call.record_each(keys, exist, |_, key, exists| Action::read(key, presence(exists)));
        Some(())
    }

    async fn delete_objects(&self, keys: &[Key]) -> Option<()> {
        let mut call = self.call("delete_objects", 0);
        keys.iter().for_each(|key| call.attempt(Action::write(key.clone(), None)));
        let existed = call.check(self.client.objects().delete_many(keys).await)?;
        call.record_each(keys, existed, |_, key, existed| Action::swap(key, presence(existed), None));
        Some(())
    }

    pub async fn retrieve_all_objects(&self) -> Option<u64> {
        self.retrieve_objects(&all_keys()).await
    }

    pub async fn delete_all_objects(&self) -> Option<()> {
        self.delete_objects(&all_keys()).await
    }
}
