//! mace-kv, with a writer group for each thread that a row uses.

use anyhow::Result;
use mace::{Bucket, BucketOptions, OpCode, Options};

use super::{Session, Store};
use crate::workload::{Key, is_value_of, value};

pub struct Mace {
    bucket: Bucket,
    _database: mace::Mace,
    _folder: tempfile::TempDir,
}

impl Mace {
    pub fn open(sync: bool) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut options = Options::new(folder.path());
        options.sync_on_write = sync;
        if sync {
            options.concurrent_write = 64;
        }
        let database = mace::Mace::new(options.validate()?)?;
        Ok(Self {
            bucket: database.new_bucket("records", BucketOptions::default())?,
            _database: database,
            _folder: folder,
        })
    }

    /// A transaction that loses a conflict runs again, as an application's would.
    fn write(&self, keys: &[Key]) -> Result<()> {
        loop {
            let transaction = self.bucket.begin()?;
            match keys
                .iter()
                .try_for_each(|key| transaction.upsert(key, value(key)))
                .and_then(|()| transaction.commit())
            {
                Err(OpCode::AbortTx) => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}

impl Store for Mace {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }
}

impl Session for &Mace {
    fn get(&mut self, key: &Key) -> Result<bool> {
        Ok(is_value_of(key, self.bucket.view()?.get(key)?.slice()))
    }

    fn put(&mut self, key: &Key) -> Result<()> {
        self.write(std::slice::from_ref(key))
    }

    fn put_many(&mut self, keys: &[Key], depth: usize) -> Result<()> {
        keys.chunks(depth).try_for_each(|keys| self.write(keys))
    }
}
