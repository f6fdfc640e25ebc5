//! Lets the YCSB driver run on a Farleaf bucket.

use std::borrow::Cow;
use std::sync::Arc;

use farleaf_compute::{Bucket, Meter, block_on};
use farleaf_ycsb::{Cost, Handle, Session, Store, StoreError};

/// The driver's threads share one client, and so its connections and its cache, as an application's would.
#[derive(Clone, Debug)]
pub struct BucketStore(pub Bucket);

impl Store for BucketStore {
    type Session = Self;

    fn session(&self) -> Result<Self, StoreError> {
        Ok(self.clone())
    }
}

impl Session for BucketStore {
    type Handle = MeteredBucket;

    fn handle(&self) -> Result<MeteredBucket, StoreError> {
        let meter = Arc::new(Meter::default());
        // `never_cancelled` is sound here, because the driver polls every operation to its end.
        Ok(MeteredBucket { bucket: self.0.never_cancelled().metered(meter.clone()), meter })
    }

    fn block_on<F: Future>(&self, future: F) -> F::Output {
        block_on(future)
    }
}

/// A handle for one operation at a time. It has its own meter, so each cost belongs to a known operation.
#[derive(Debug)]
pub struct MeteredBucket {
    bucket: Bucket,
    meter: Arc<Meter>,
}

impl Handle for MeteredBucket {
    async fn read(&mut self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        Ok(self.bucket.get_into(key, value).await?.is_some())
    }

    async fn update(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        Ok(self.bucket.put(key, value).await?)
    }

    async fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        Ok(self.bucket.put(key, value).await?)
    }

    async fn scan(
        &mut self,
        start: &[u8],
        count: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), StoreError> {
        let mut scan = self.bucket.range(start..).limit(count);
        while let Some((key, value)) = scan.next().await? {
            visit(key, value);
        }
        Ok(())
    }

    async fn read_modify_write<'new>(
        &mut self,
        key: &[u8],
        mut modify: impl FnMut(Option<&[u8]>) -> Option<&'new [u8]>,
    ) -> Result<(), StoreError> {
        // `None` from `modify` means "leave the value", but `update` would delete the key. So write the old
        // value again.
        let change =
            |old: Option<&[u8]>| modify(old).map(Cow::Borrowed).or_else(|| Some(old?.to_vec().into()));
        Ok(self.bucket.update(key, change).await.map(drop)?)
    }

    #[inline]
    fn cost(&self) -> Cost {
        let cost = self.meter.cost();
        Cost { round_trips: cost.round_trips, verbs: cost.verbs, bytes: cost.bytes }
    }
}
