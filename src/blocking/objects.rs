//! Large, write-once values outside the trees.

use std::ops::{Deref, DerefMut};

use super::Client;
use crate::nonblocking::{self, block_on};
use crate::{Result, View};

/// The cluster's objects: values of up to 1 GiB under keys of up to 1,024 bytes, which are written once and
/// have no order. Cheap to clone, and to share between threads.
///
/// Each operation on one key is linearizable. An object outlives the client that stored it.
#[derive(Clone, Debug)]
pub struct Objects(nonblocking::Objects);

impl Client {
    /// The cluster's objects. They are outside every bucket, transaction and snapshot.
    pub fn objects(&self) -> Objects {
        Objects(self.inner.objects())
    }
}

impl Objects {
    /// Stores `bytes` under `key`, unless the key has an object already. True if this call stored it.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let objects = client.objects();
    /// assert!(objects.store("block/7", "first")?);
    /// assert!(!objects.store("block/7", "second")?);
    /// # Ok(()) });
    /// ```
    pub fn store(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<bool> {
        block_on(self.0.store(key.as_ref(), bytes.as_ref()))
    }

    /// Like [`Self::store`] for each pair, with one wait for the disks for each 1,024 of them.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let stored = client.objects().store_many(&[("a", "1"), ("b", "2"), ("a", "3")])?;
    /// assert_eq!(stored, [true, true, false]);
    /// # Ok(()) });
    /// ```
    pub fn store_many(&self, objects: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Result<Vec<bool>> {
        block_on(self.0.store_many(objects))
    }

    /// A buffer of `len` bytes to fill and then [store](Buffer::store). On `shm` it is the object's own
    /// memory, and starts with whatever was there before.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let mut buffer = client.objects().alloc(4096)?;
    /// buffer.fill(7);
    /// assert!(buffer.store("sevens")?);
    /// # Ok(()) });
    /// ```
    pub fn alloc(&self, len: usize) -> Result<Buffer> {
        block_on(self.0.alloc(len)).map(Buffer)
    }

    /// The object of `key`. On `shm` nothing is copied. A delete does not disturb the view.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let objects = client.objects();
    /// objects.store("block/7", "bytes")?;
    /// let view = objects.retrieve("block/7")?.unwrap();
    /// objects.delete("block/7")?;
    /// assert_eq!(&view[..], b"bytes");
    /// # Ok(()) });
    /// ```
    pub fn retrieve(&self, key: impl AsRef<[u8]>) -> Result<Option<View>> {
        block_on(self.0.retrieve(key.as_ref()))
    }

    /// The objects of `keys`, in their order.
    pub fn retrieve_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<View>>> {
        block_on(self.0.retrieve_many(keys))
    }

    /// Whether `key` has an object.
    pub fn exists(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        block_on(self.0.exists(key.as_ref()))
    }

    /// Whether each of `keys` has an object.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let objects = client.objects();
    /// objects.store("block/0", "bytes")?;
    /// assert_eq!(objects.exists_many(&["block/0", "block/1"])?, [true, false]);
    /// # Ok(()) });
    /// ```
    pub fn exists_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<bool>> {
        block_on(self.0.exists_many(keys))
    }

    /// Deletes the object of `key`, and says whether there was one. Its memory is reused once no view shows it.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        block_on(self.0.delete(key.as_ref()))
    }

    /// Like [`Self::delete`] for each of `keys`.
    pub fn delete_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<bool>> {
        block_on(self.0.delete_many(keys))
    }
}

/// Bytes to fill and then store as an object; see [`Objects::alloc`]. Dropping it frees them.
#[derive(Debug)]
pub struct Buffer(nonblocking::Buffer);

impl Buffer {
    /// Like [`Objects::store`], with these bytes.
    pub fn store(self, key: impl AsRef<[u8]>) -> Result<bool> {
        block_on(self.0.store(key.as_ref()))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
