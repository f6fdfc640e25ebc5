//! A queue for this server's transactions that write the same keys.
//!
//! Transactions are optimistic, so those on a popular key would keep making each other conflict. Taking a local lock
//! first lets them run one after another. The locks only save work: correctness never depends on them, since other
//! servers and library clients do not take them.

use std::collections::BTreeSet;
use std::time::Duration;

use farleaf_compute::engine::Engine;
use tokio::sync::{Mutex, MutexGuard};

/// Keys are hashed onto this many locks.
const STRIPES: usize = 16_384;
/// A transaction locks only its first keys, so that a huge one does not hold up all others.
const KEYS_LOCKED_MAX: usize = 64;

pub struct KeyLocks {
    stripes: Box<[Mutex<()>]>,
    engine: Engine,
    wait_max: Duration,
}

impl KeyLocks {
    pub fn new(engine: Engine, wait_max: Duration) -> Self {
        Self { stripes: (0..STRIPES).map(|_| Mutex::new(())).collect(), engine, wait_max }
    }

    /// Locks `keys` until the guards are dropped. If that takes too long, it returns the guards that it has.
    pub async fn lock(&self, keys: &[&[u8]]) -> Vec<MutexGuard<'_, ()>> {
        let stripe = |key| twox_hash::XxHash3_64::oneshot(key) as usize % STRIPES;
        // Everybody locks in ascending order, so no two can wait for each other.
        let stripes: BTreeSet<_> = keys.iter().take(KEYS_LOCKED_MAX).copied().map(stripe).collect();
        let mut guards = Vec::new();
        let locking = async {
            for stripe in stripes {
                guards.push(self.stripes[stripe].lock().await);
            }
        };
        self.engine.runtime().within(self.wait_max, locking).await;
        guards
    }
}
