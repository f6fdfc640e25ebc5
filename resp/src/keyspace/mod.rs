//! Redis's databases and keys, laid out in buckets. Commands reach them only through a [`View`].
//!
//! Database 0 is the default bucket, and database N is the bucket `redis-N`. A string is a plain value, and a hash
//! or sorted set is a value with a tag. A key's deadline is stored with its value, and the engine hides the key once
//! that has passed. Everything else is in one hidden bucket, which all servers of the cluster share:
//!
//! ```text
//! c cursor                 -> where a scan goes on
//! o id                     -> database, key      the owner of a large collection
//! e id n name              -> value or score     its elements, by name
//! e id r score name        ->                    a sorted set's elements again, by rank
//! ```

mod collection;
mod collector;
mod cursors;
mod data_type;
mod key_locks;
mod memory;
mod pages;
pub mod rows;
mod view;
mod watches;

use std::sync::Arc;
use std::time::Duration;

use farleaf_compute::engine::{Bucket, Engine, ErrorKind, NoRoom, Result};
use parking_lot::Mutex;

pub use self::collection::{Collection, Form, store_renamed};
pub use self::collector::collect;
pub use self::cursors::CursorScope;
pub use self::data_type::DataType;
use self::key_locks::KeyLocks;
pub use self::memory::{Account, Budget, Purpose};
pub use self::pages::{Detail, Pages, keys_of};
pub use self::view::{Isolation, Space, View};
pub use self::watches::Watch;
use self::watches::Watches;

pub const DATABASES: u8 = 16;

/// This layer's part of the server's `Config`, which describes the fields.
pub struct Settings {
    pub small_elements_max: usize,
    pub small_bytes_max: usize,
    pub memory_bytes: usize,
    pub queue_max: Duration,
    pub cursor_life: Duration,
    pub collect_interval: Duration,
}

/// The part of the keyspace's state that all the connections of a server share.
pub struct Keyspace {
    pub engine: Engine,
    pub settings: Settings,
    pub budget: Arc<Budget>,
    pub key_locks: KeyLocks,
    hidden: Bucket,
    /// The buckets that have been opened, by database.
    databases: Mutex<[Option<Bucket>; DATABASES as usize]>,
    watches: Watches,
}

impl Keyspace {
    pub async fn open(engine: Engine, settings: Settings) -> Result<Self> {
        Ok(Self {
            hidden: engine.hidden_bucket("redis").await?,
            budget: Arc::new(Budget::new(settings.memory_bytes)),
            key_locks: KeyLocks::new(engine.clone(), settings.queue_max),
            engine,
            settings,
            databases: Mutex::default(),
            watches: Watches::default(),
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

    /// Looks a database's bucket up at the coordinator. There is none until some client has selected the database.
    pub async fn existing_database(&self, database: u8) -> Result<Option<Bucket>> {
        if database == 0 {
            return Ok(Some(self.engine.default_bucket()));
        }
        match self.engine.bucket(&bucket_name(database)).await {
            Err(error) if error.kind() == ErrorKind::NoSuchBucket => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// A database's bucket, which is created if it does not exist.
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

    /// Forgets the buckets that have been opened. Call it on finding that a library client has dropped one.
    pub fn forget_databases(&self) {
        self.databases.lock().fill(None);
    }
}

fn bucket_name(database: u8) -> String {
    format!("redis-{database}")
}

/// For reads of this server's own records, whose size is small and bounded.
pub fn unlimited(_bytes: usize) -> Result<(), NoRoom> {
    Ok(())
}
