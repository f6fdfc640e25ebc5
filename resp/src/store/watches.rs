//! `WATCH`.
//!
//! A key that exists has a version, which every write changes, whoever makes it. An absent key has none of its
//! own: it must still be absent, and this server must not have stored it meanwhile.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use farleaf_compute::engine::{Bucket, ErrorKind, Observation};
use parking_lot::Mutex;

use super::view::entry_bytes;
use super::{Store, View};
use crate::fault::Outcome;

/// Stands for a key of some database.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Name(u128);

impl Name {
    pub fn new(database: u8, key: &[u8]) -> Self {
        Self(twox_hash::XxHash3_128::oneshot_with_seed(database.into(), key))
    }
}

/// The keys that this server's connections watch.
#[derive(Default)]
pub struct Watches {
    /// Spares writers the lock while nobody watches.
    count: AtomicUsize,
    keys: Mutex<HashMap<Name, Watched>>,
}

#[derive(Default)]
struct Watched {
    watchers: usize,
    touches: u64,
}

impl Watches {
    #[inline]
    pub fn touch(&self, name: impl FnOnce() -> Name) {
        if self.count.load(SeqCst) > 0 {
            self.keys.lock().entry(name()).and_modify(|watched| watched.touches += 1);
        }
    }
}

/// One connection's watch on one key.
pub struct Watch {
    store: Arc<Store>,
    bucket: Bucket,
    name: Name,
    key: Vec<u8>,
    touches: u64,
    /// Unless the key was absent.
    found: Option<Observation>,
}

impl Watch {
    /// About the memory that a watch on `key` takes: two copies of the key, and its entry with an inline value.
    pub fn memory_bytes(key: &[u8]) -> usize {
        size_of::<Self>() + 2 * key.len() + entry_bytes(&[], usize::MAX)
    }

    pub async fn new(view: &View, key: &[u8]) -> Outcome<Self> {
        let (store, name) = (view.store.clone(), Name::new(view.database(), key));
        store.watches.count.fetch_add(1, SeqCst);
        let touches = {
            let mut keys = store.watches.keys.lock();
            let watched = keys.entry(name).or_default();
            watched.watchers += 1;
            watched.touches
        };
        let mut watch =
            Self { store, bucket: view.keys.clone(), name, key: key.to_vec(), touches, found: None };
        watch.found = Some(watch.bucket.summarize(key).await?.1).filter(Observation::exists);
        Ok(watch)
    }

    /// Whether the key is untouched. If so, the view's transaction commits only if it stays so.
    ///
    /// An attempt that failed may have changed the version itself, so the next ones compare the value.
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
        Ok(is_same && self.store.watches.keys.lock()[&self.name].touches == self.touches)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut keys = self.store.watches.keys.lock();
        keys.entry(self.name).and_modify(|watched| watched.watchers -= 1);
        if keys[&self.name].watchers == 0 {
            keys.remove(&self.name);
        }
        self.store.watches.count.fetch_sub(1, SeqCst);
    }
}
