//! Objects: large, write-once values outside the trees.

use std::fmt;
use std::ops::{Deref, DerefMut};

use farleaf_common::{Deadline, Result};

use super::Bucket;
use crate::objects::{Contents, ObjectBuffer, ObjectClient};

/// The cluster's objects: values of up to 1 GiB under keys of up to 1,024 bytes, which are written once and
/// have no order. Cheap to clone, and to share between threads.
///
/// Each operation on one key is linearizable. A store or delete whose future is dropped either happens or
/// does not, and leaks nothing.
#[derive(Clone, Debug)]
pub struct Objects(Bucket);

fn slices(keys: &[impl AsRef<[u8]>]) -> Vec<&[u8]> {
    keys.iter().map(AsRef::as_ref).collect()
}

impl Objects {
    pub(super) fn new(bucket: &Bucket) -> Self {
        Self(bucket.clone())
    }

    fn client<'a>(&'a self, deadline: &'a Deadline) -> ObjectClient<'a> {
        ObjectClient::new(self.0.request(deadline), &self.0.client().objects)
    }

    /// Stores `bytes` under `key`, unless the key has an object already. True if this call stored it.
    pub async fn store(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.store_many(&[(key.as_ref(), bytes.as_ref())]).await?[0])
    }

    /// Like [`Self::store`] for each pair, with one wait for the disks for each 1,024 of them.
    pub async fn store_many(&self, objects: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Result<Vec<bool>> {
        let objects: Vec<_> = objects.iter().map(|(key, bytes)| (key.as_ref(), bytes.as_ref())).collect();
        self.client(&self.0.deadline()).store(&objects).await
    }

    /// A buffer of `len` bytes to fill and then [store](Buffer::store). On `shm` it is the object's own
    /// memory, and starts with whatever was there before.
    pub async fn alloc(&self, len: usize) -> Result<Buffer> {
        let buffer = self.client(&self.0.deadline()).allocate_buffer(len).await?;
        Ok(Buffer { buffer, objects: self.clone() })
    }

    /// The object of `key`.
    pub async fn retrieve(&self, key: impl AsRef<[u8]>) -> Result<Option<View>> {
        Ok(self.retrieve_many(&[key.as_ref()]).await?.pop().flatten())
    }

    /// The objects of `keys`, in their order.
    pub async fn retrieve_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<View>>> {
        let found = self.client(&self.0.deadline()).retrieve(&slices(keys)).await?;
        let view = |contents| View { contents, _objects: self.clone() };
        Ok(found.into_iter().map(|contents| contents.map(view)).collect())
    }

    /// Whether `key` has an object.
    pub async fn exists(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.exists_many(&[key.as_ref()]).await?[0])
    }

    /// Whether each of `keys` has an object.
    pub async fn exists_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<bool>> {
        self.client(&self.0.deadline()).exist(&slices(keys)).await
    }

    /// Deletes the object of `key`, and says whether there was one. Its memory is reused once no view shows it.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.delete_many(&[key.as_ref()]).await?[0])
    }

    /// Like [`Self::delete`] for each of `keys`.
    pub async fn delete_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<bool>> {
        self.client(&self.0.deadline()).delete(&slices(keys)).await
    }
}

/// The bytes of an object. They stay as they are for as long as this lives, even if the object is deleted.
pub struct View {
    contents: Contents,
    /// Keeps the client open.
    _objects: Objects,
}

impl View {
    /// Whether these are the bytes in the server's memory, as on `shm`, and not a copy.
    pub fn is_mapped(&self) -> bool {
        self.contents.is_mapped()
    }
}

impl Deref for View {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.contents
    }
}

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").field("len", &self.len()).field("is_mapped", &self.is_mapped()).finish()
    }
}

/// Bytes to fill and then store as an object; see [`Objects::alloc`]. Dropping it frees them.
pub struct Buffer {
    buffer: ObjectBuffer,
    objects: Objects,
}

impl Buffer {
    /// Like [`Objects::store`], with these bytes.
    pub async fn store(self, key: impl AsRef<[u8]>) -> Result<bool> {
        let Self { buffer, objects } = self;
        objects.client(&objects.0.deadline()).store_buffer(key.as_ref(), buffer).await
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buffer
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffer").field("len", &self.len()).finish()
    }
}
