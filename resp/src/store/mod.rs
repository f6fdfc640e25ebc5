//! Redis's data, laid out in buckets.
//!
//! Database 0 is the default bucket, and database N is the bucket `redis-N`. A string is a plain value. A hash
//! or sorted set is a value with a tag. All else is in one hidden bucket:
//!
//! ```text
//! c cursor                 -> where a scan goes on
//! o id                     -> database, key      who owns a large collection
//! e id n name              -> value or score     its elements
//! e id r score name        ->                    a sorted set's elements again, by rank
//! ```

mod collection;
mod collector;
mod cursors;
mod elements;
mod memory;
mod pages;
mod ranks;
mod view;
mod watches;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use farleaf_compute::engine::{Bucket, Engine, ErrorKind, NoRoom, Result};
use parking_lot::Mutex;
use tokio::sync::{Mutex as Turn, MutexGuard};

pub use self::collection::{Collection, Kind, type_name};
pub use self::collector::collect;
pub use self::cursors::Scope;
pub use self::memory::{Account, Budget, Purpose};
pub use self::pages::{Detail, Pages, all_keys};
pub use self::ranks::{Ranks, Score, Span};
pub use self::view::{Isolation, Space, View};
pub use self::watches::Watch;
use self::watches::Watches;
use crate::Config;

pub const DATABASES: u8 = 16;

const TURNS: usize = 16_384;
const TURNS_HELD_MAX: usize = 64;

/// What all the connections of a server share.
pub struct Store {
    pub engine: Engine,
    pub config: Config,
    pub budget: Arc<Budget>,
    hidden: Bucket,
    databases: Mutex<[Option<Bucket>; DATABASES as usize]>,
    watches: Watches,
    turns: Box<[Turn<()>]>,
}

impl Store {
    pub async fn open(engine: Engine, config: Config) -> Result<Self> {
        Ok(Self {
            hidden: engine.hidden_bucket("redis").await?,
            budget: Arc::new(Budget::new(config.memory_bytes)),
            engine,
            config,
            databases: Mutex::default(),
            watches: Watches::default(),
            turns: (0..TURNS).map(|_| Turn::new(())).collect(),
        })
    }

    /// Monotonic time.
    pub fn now(&self) -> Duration {
        self.engine.runtime().now()
    }

    /// Milliseconds since 1970, which is what deadlines are judged by.
    pub fn now_ms(&self) -> i64 {
        self.engine.runtime().wall_ms() as i64
    }

    /// A database's bucket, unless nobody has selected it yet.
    pub async fn existing_database(&self, database: u8) -> Result<Option<Bucket>> {
        if database == 0 {
            return Ok(Some(self.engine.default_bucket()));
        }
        match self.engine.bucket(&bucket_name(database)).await {
            Err(error) if error.kind() == ErrorKind::NoSuchBucket => Ok(None),
            opened => opened.map(Some),
        }
    }

    async fn database(&self, database: u8) -> Result<Bucket> {
        if let Some(bucket) = self.databases.lock()[usize::from(database)].clone() {
            return Ok(bucket);
        }
        let bucket = match self.existing_database(database).await? {
            Some(bucket) => bucket,
            None => match self.engine.create_bucket(&bucket_name(database)).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::OutcomeUnknown) =>
                {
                    self.engine.bucket(&bucket_name(database)).await?
                }
                created => created?,
            },
        };
        Ok(self.databases.lock()[usize::from(database)].insert(bucket).clone())
    }

    /// For when somebody has dropped a database's bucket.
    pub fn forget_databases(&self) {
        self.databases.lock().fill(None);
    }

    /// Lets this server's writers of the same keys go one by one, where they would undo each other's work.
    pub async fn take_turns(&self, keys: &[&[u8]]) -> Vec<MutexGuard<'_, ()>> {
        let place = |key| twox_hash::XxHash3_64::oneshot(key) as usize % TURNS;
        // In one order for all, so that no two wait for each other.
        let places: BTreeSet<_> = keys.iter().take(TURNS_HELD_MAX).copied().map(place).collect();
        let mut turns = Vec::new();
        let taking = async {
            for place in places {
                turns.push(self.turns[place].lock().await);
            }
        };
        self.engine.runtime().within(self.config.queue_max, taking).await;
        turns
    }
}

fn bucket_name(database: u8) -> String {
    format!("redis-{database}")
}

/// For reads of this server's own records, whose size is small and bounded.
pub fn unlimited(_bytes: usize) -> Result<(), NoRoom> {
    Ok(())
}
