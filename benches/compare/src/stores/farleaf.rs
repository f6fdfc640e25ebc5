//! Farleaf through its library, on a cluster of real processes.

use anyhow::Result;
use farleaf::nonblocking::{self, block_on};
use farleaf::{Client, Options};
use futures_util::future::try_join_all;

use super::{Session, Store};
use crate::servers::Cluster;
use crate::workload::{Key, SCAN_LENGTH, is_value_of, value};

pub struct Farleaf {
    pub client: Client,
    nonblocking: nonblocking::Client,
    pub cluster: Cluster,
}

impl Farleaf {
    pub fn start(fabric: &str, durability: &str, memory: &str) -> Result<Self> {
        Self::connect(Cluster::start(fabric, durability, memory)?)
    }

    pub fn connect(cluster: Cluster) -> Result<Self> {
        let mut options = Options::new(&cluster.coordinator);
        options.gathers_on_shm = false;
        let nonblocking = block_on(nonblocking::Client::connect(options))?.never_cancelled();
        Ok(Self { client: nonblocking.clone().into(), nonblocking, cluster })
    }
}

impl Drop for Farleaf {
    fn drop(&mut self) {
        let _ = self.client.close();
    }
}

struct FarleafSession<'a> {
    store: &'a Farleaf,
    value: Vec<u8>,
}

impl Store for Farleaf {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(FarleafSession { store: self, value: Vec::new() }))
    }

    fn finish_background_work(&self) -> Result<()> {
        self.client.flush()?;
        self.cluster.await_idle()
    }
}

impl Session for FarleafSession<'_> {
    fn get(&mut self, key: &Key) -> Result<bool> {
        self.store.client.get_into(key, &mut self.value)?;
        Ok(is_value_of(key, &self.value))
    }

    fn put(&mut self, key: &Key) -> Result<()> {
        Ok(self.store.client.put(key, value(key))?)
    }

    fn get_many(&mut self, keys: &[Key]) -> Result<usize> {
        let mut right = 0;
        self.store
            .client
            .get_each(keys, |index, value| right += usize::from(is_value_of(&keys[index], value)))?;
        Ok(right)
    }

    fn put_many(&mut self, keys: &[Key], depth: usize) -> Result<()> {
        let client = &self.store.nonblocking;
        let put_in_order = async |keys: &[Key]| {
            for key in keys {
                client.put(key, value(key)).await?;
            }
            anyhow::Ok(())
        };
        block_on(try_join_all(keys.chunks(keys.len().div_ceil(depth)).map(put_in_order))).map(drop)
    }

    fn scan(&mut self, start: &Key) -> Result<usize> {
        let (mut scan, mut right) = (self.store.client.range(start..).limit(SCAN_LENGTH), 0);
        while let Some((key, value)) = scan.next_ref()? {
            right += usize::from(is_value_of(key, value));
        }
        Ok(right)
    }
}
