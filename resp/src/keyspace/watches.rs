//! `WATCH`: finding out at `EXEC` whether a key has been written since.
//!
//! A key that exists has a version, which changes with every write by any client of the cluster. An absent key has no
//! version. For it, `EXEC` checks that it is still absent, and that this server has not written it meanwhile.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use farleaf_compute::engine::{Bucket, ErrorKind, Observation};
use parking_lot::Mutex;

use super::view::entry_bytes;
use super::{Keyspace, View};
use crate::protocol::Outcome;

/// A hash of a database and a key, wide enough that no two collide.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyHash(u128);

impl KeyHash {
    pub fn new(database: u8, key: &[u8]) -> Self {
        Self(twox_hash::XxHash3_128::oneshot_with_seed(database.into(), key))
    }
}

/// The keys that this server's connections watch.
#[derive(Default)]
pub struct Watches {
    /// The number of watches. While it is zero, writers do not take the lock.
    count: AtomicUsize,
    keys: Mutex<HashMap<KeyHash, Watched>>,
}

#[derive(Default)]
struct Watched {
    watchers: usize,
    writes: u64,
}

impl Watches {
    #[inline]
    pub fn note_write(&self, name: impl FnOnce() -> KeyHash) {
        if self.count.load(SeqCst) > 0 {
            self.keys.lock().entry(name()).and_modify(|watched| watched.writes += 1);
        }
    }
}

/// One connection's watch on one key.
pub struct Watch {
    keyspace: Arc<Keyspace>,
    bucket: Bucket,
    name: KeyHash,
    key: Vec<u8>,
    /// How many writes of the key this server had counted at `WATCH`.
    writes: u64,
    /// What the key held at `WATCH`, unless it was absent.
    found: Option<Observation>,
}

impl Watch {
    /// About the memory that a watch on `key` takes: two copies of the key, and its entry with an inline value.
    pub fn memory_bytes(key: &[u8]) -> usize {
        size_of::<Self>() + 2 * key.len() + entry_bytes(&[], usize::MAX)
    }

    pub async fn new(view: &View, key: &[u8]) -> Outcome<Self> {
        let (keyspace, name) = (view.keyspace.clone(), KeyHash::new(view.database(), key));
        keyspace.watches.count.fetch_add(1, SeqCst);
        let writes = {
            let mut keys = keyspace.watches.keys.lock();
            let watched = keys.entry(name).or_default();
            watched.watchers += 1;
            watched.writes
        };
        let mut watch =
            Self { keyspace, bucket: view.keys.clone(), name, key: key.to_vec(), writes, found: None };
        watch.found = Some(watch.bucket.summarize(key).await?.1).filter(Observation::exists);
        Ok(watch)
    }

    /// Whether the key is unchanged. If so, the view's transaction commits only if it stays so.
    ///
    /// A commit that failed may itself have changed the key's version, so later attempts compare the value instead.
    pub async fn holds(&self, view: &mut View, is_first_attempt: bool) -> Outcome<bool> {
        let (transaction, bucket, key) = (view.transaction()?, &self.bucket, &self.key);
        let exists = match transaction.summarize(bucket, key).await {
            Err(error) if error.kind() == ErrorKind::NoSuchBucket => return Ok(false),
            summary => summary?.is_some(),
        };
        let is_same = match &self.found {
            None => !exists,
            Some(found) if is_first_attempt => {
                exists && transaction.version(bucket, key) == Some(found.version())
            }
            Some(found) => exists && transaction.agrees_with(bucket, key, found),
        };
        Ok(is_same && self.keyspace.watches.keys.lock()[&self.name].writes == self.writes)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut keys = self.keyspace.watches.keys.lock();
        keys.entry(self.name).and_modify(|watched| watched.watchers -= 1);
        if keys[&self.name].watchers == 0 {
            keys.remove(&self.name);
        }
        self.keyspace.watches.count.fetch_sub(1, SeqCst);
    }
}
