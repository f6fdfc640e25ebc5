//! The stores under test, each with its best ordinary settings.

mod farleaf;
mod lmdb;
mod mace;
mod redis;

use anyhow::{Result, bail};

pub use self::farleaf::Farleaf;
pub use self::lmdb::Lmdb;
pub use self::mace::Mace;
pub use self::redis::Redis;
use crate::workload::Key;

pub trait Store: Sync {
    /// Opens a session for the calling thread.
    fn session(&self) -> Result<Box<dyn Session + '_>>;

    /// Waits for background work, such as a checkpoint, that would otherwise slow down the next store's
    /// measurement. It is not timed.
    fn finish_background_work(&self) -> Result<()> {
        Ok(())
    }
}

/// One thread's connection to a store. Reads verify what they find, and return whether, or how many, values
/// were right.
pub trait Session {
    fn get(&mut self, key: &Key) -> Result<bool>;

    fn put(&mut self, key: &Key) -> Result<()>;

    fn get_many(&mut self, keys: &[Key]) -> Result<usize> {
        keys.iter().map(|key| self.get(key).map(usize::from)).sum()
    }

    fn put_many(&mut self, keys: &[Key], _depth: usize) -> Result<()> {
        keys.iter().try_for_each(|key| self.put(key))
    }

    fn scan(&mut self, _start: &Key) -> Result<usize> {
        bail!("no row scans this store")
    }
}
