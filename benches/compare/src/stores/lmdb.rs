//! LMDB, without sync and with a writable map, which is its fastest way to write. Reads copy nothing.

use std::ops::Bound;

use anyhow::Result;
use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions};

use super::{Session, Store};
use crate::workload::{Key, SCAN_LENGTH, is_value_of, value};

pub struct Lmdb {
    env: Env,
    database: Database<Bytes, Bytes>,
    _folder: tempfile::TempDir,
}

impl Lmdb {
    pub fn open() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        // SAFETY: the folder is new and private, so nothing else changes the mapped file, and it is thrown
        // away, so it need not survive a crash.
        #[allow(unsafe_code, reason = "heed has no safe way to open an environment")]
        let env = unsafe {
            EnvOpenOptions::new()
                .map_size(16 << 30)
                .flags(EnvFlags::NO_SYNC | EnvFlags::WRITE_MAP)
                .open(folder.path())
        }?;
        let mut transaction = env.write_txn()?;
        let database = env.create_database(&mut transaction, None)?;
        transaction.commit()?;
        Ok(Self { env, database, _folder: folder })
    }
}

impl Store for Lmdb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }
}

impl Session for &Lmdb {
    fn get(&mut self, key: &Key) -> Result<bool> {
        let transaction = self.env.read_txn()?;
        Ok(self.database.get(&transaction, key)?.is_some_and(|value| is_value_of(key, value)))
    }

    fn put(&mut self, key: &Key) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        self.database.put(&mut transaction, key, &value(key))?;
        Ok(transaction.commit()?)
    }

    fn scan(&mut self, start: &Key) -> Result<usize> {
        let transaction = self.env.read_txn()?;
        let pairs = self.database.range(&transaction, &(Bound::Included(&start[..]), Bound::Unbounded))?;
        pairs
            .take(SCAN_LENGTH)
            .map(|pair| Ok(pair.map(|(key, value)| usize::from(is_value_of(key, value)))?))
            .sum()
    }
}
