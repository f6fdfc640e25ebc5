//! Storing and deleting objects.

use std::ops::{Deref, DerefMut};

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::objects::{Delete, Register, Registration};
use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::ViewMut;

use super::ObjectClient;
use super::session::{ObjectSpace, OnDrop};
use super::space::conflict_as_unavailable;
use super::{KEYS_PER_REQUEST, by_region, check_keys, check_len, partly_done, to_vecs};
use crate::remote::{Request, bulk, retry};

/// How much of a buffer that was filled in place is copied out at a time, on its way into the log.
const LOGGED_CHUNK_BYTES: usize = 256 << 10;

/// An object whose bytes have been written, and whose key is not registered yet. An empty one needs no space.
struct WrittenObject<'a> {
    key: &'a [u8],
    len: usize,
    space: Option<ObjectSpace>,
}

impl WrittenObject<'_> {
    fn is_lost(&self) -> bool {
        self.space.as_ref().is_some_and(|space| space.session().is_closed())
    }
}

/// Bytes that are to become an object.
pub struct ObjectBuffer(Backing);

enum Backing {
    /// The object's own memory, mapped. The view comes first, so that it is dropped before the space can be reused.
    InPlace(ViewMut, ObjectSpace),
    Local(Vec<u8>),
}

impl Deref for ObjectBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Backing::InPlace(view, _) => view,
            Backing::Local(bytes) => bytes,
        }
    }
}

impl DerefMut for ObjectBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Backing::InPlace(view, _) => view,
            Backing::Local(bytes) => bytes,
        }
    }
}

impl ObjectClient<'_> {
    /// Stores each object whose key has none yet, and returns for each whether it was stored.
    #[boxed]
    pub async fn store(&self, objects: &[(&[u8], &[u8])]) -> Result<Vec<bool>> {
        check_keys(objects.iter().map(|(key, _)| *key))?;
        objects.iter().try_for_each(|(_, bytes)| check_len(bytes.len()))?;
        let mut stored = Vec::with_capacity(objects.len());
        for objects in objects.chunks(KEYS_PER_REQUEST) {
            let (owned, mut progress) = (self.request.fork(), 0);
            let client = ObjectClient::new(owned.request(), self.state);
            let outcome = retry!(client.request, client.try_store(objects, &mut progress).await);
            stored.extend(outcome.map_err(|error| partly_done(&stored, error))?);
        }
        Ok(stored)
    }

    /// Writing an object renews the deadline, but only the first time, so that retries come to an end. `progress` is
    /// the most objects that any attempt has written.
    async fn try_store(&self, objects: &[(&[u8], &[u8])], progress: &mut usize) -> Result<Vec<bool>> {
        let mut written = Vec::with_capacity(objects.len());
        for &(key, bytes) in objects {
            let space = if bytes.is_empty() { None } else { Some(self.allocate(bytes.len()).await?) };
            if let Some(space) = &space {
                write_object(&self.request.fork().request(), space, bytes).await?;
            }
            written.push(WrittenObject { key, len: bytes.len(), space });
            if written.len() > *progress {
                *progress = written.len();
                self.request.deadline.renew();
            }
        }
        self.publish(&mut written).await
    }

    /// Makes the bytes durable, and registers the keys. It waits for the disk even in `buffered` mode, since the
    /// coordinator's pointer to the bytes will be durable.
    async fn publish(&self, objects: &mut [WrittenObject<'_>]) -> Result<Vec<bool>> {
        for space in objects.iter().flat_map(|object| &object.space) {
            if self.request.is_logged() && space.session().has_unflushed() {
                self.request.flush(space.session()).await?;
            }
        }
        loop {
            if objects.iter().any(WrittenObject::is_lost) {
                return Err(ErrorKind::Unavailable.because("lost the connection to a memory server"));
            }
            match self.register(objects).await {
                Ok(stored) => return Ok(stored),
                Err(error) => self.request.backoff(conflict_as_unavailable(error)).await?,
            }
        }
    }

    async fn register(&self, objects: &mut [WrittenObject<'_>]) -> Result<Vec<bool>> {
        let call = self.begin_accounting_call().await?;
        // Until the answer arrives, the space may or may not belong to an object, so it must not be reused.
        let offer = |object: &mut WrittenObject<'_>| {
            let written = object.space.as_mut().map(|space| {
                space.on_drop = OnDrop::Release;
                space.written(object.len)
            });
            Registration { key: object.key.to_vec(), written }
        };
        let register = Register { round: call.round(), objects: objects.iter_mut().map(offer).collect() };
        let outcome = self.request.cluster.coordinator.call_once(register, self.request.wait_limit()).await;
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            return outcome;
        }
        for (index, object) in objects.iter_mut().enumerate() {
            if let Some(space) = &mut object.space {
                let was_stored = outcome.as_ref().is_ok_and(|stored| stored.get(index) == Some(&true));
                space.on_drop = if was_stored { OnDrop::KeepForObject } else { OnDrop::Reuse };
            }
        }
        call.mark_recorded();
        outcome
    }

    #[boxed]
    pub async fn allocate_buffer(&self, len: usize) -> Result<ObjectBuffer> {
        check_len(len)?;
        if len > 0 {
            let space = retry!(self.request, self.allocate(len).await)?;
            if let Some(view) = space.session().link.view_mut(space.offset, len) {
                return Ok(ObjectBuffer(Backing::InPlace(view, space)));
            }
        }
        Ok(ObjectBuffer(Backing::Local(vec![0; len])))
    }

    #[boxed]
    pub async fn store_buffer(&self, key: &[u8], ObjectBuffer(medium): ObjectBuffer) -> Result<bool> {
        check_keys([key])?;
        let (view, space) = match medium {
            Backing::InPlace(view, space) => (view, space),
            Backing::Local(bytes) => return Ok(self.store(&[(key, &bytes)]).await?[0]),
        };
        let mut object = [WrittenObject { key, len: view.len(), space: Some(space) }];
        let in_place = async {
            if let Some(space) = object[0].space.as_ref().filter(|_| self.request.is_logged()) {
                self.log_in_place(space, &view).await?;
            }
            self.publish(&mut object).await
        };
        match in_place.await {
            // The session has ended, but the view has kept the bytes intact, so they can be stored as a copy.
            Err(error) if error.kind() == ErrorKind::Unavailable && object[0].is_lost() => {
                Ok(self.store(&[(key, &view)]).await?[0])
            }
            stored => Ok(stored?[0]),
        }
    }

    /// Sends bytes that were written directly into the server's memory through its log too, to make them durable.
    async fn log_in_place(&self, space: &ObjectSpace, view: &ViewMut) -> Result<()> {
        let mut chunk = Vec::new();
        for (offset, part) in by_region(space.offset, view.len()) {
            for start in (0..part.len()).step_by(LOGGED_CHUNK_BYTES) {
                // The record's WRITE lands on these very bytes, so no slice of them may live across it.
                chunk.clear();
                chunk.extend_from_slice(
                    &view[part.start + start..part.end.min(part.start + start + LOGGED_CHUNK_BYTES)],
                );
                bulk::write(&self.request, space.session(), offset + start as u64, &[&chunk]).await?;
            }
        }
        Ok(())
    }

    /// Deletes the objects of `keys`, and returns for each whether there was one.
    #[boxed]
    pub async fn delete(&self, keys: &[&[u8]]) -> Result<Vec<bool>> {
        check_keys(keys.iter().copied())?;
        self.request.cluster.ensure_open()?;
        // Dropped pins are reported first, so that the memory of an object whose view was just dropped is free when
        // this returns. A failure only delays that.
        let _ = self.unpin(false).await;
        let mut existed = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_REQUEST) {
            let deleted = retry!(
                self.request,
                self.request
                    .cluster
                    .coordinator
                    .call_once(Delete(to_vecs(keys)), self.request.wait_limit())
                    .await
            );
            existed.extend(deleted.map_err(|error| partly_done(&existed, error))?);
            self.request.deadline.renew();
        }
        Ok(existed)
    }
}

async fn write_object(request: &Request<'_>, space: &ObjectSpace, bytes: &[u8]) -> Result<()> {
    // With no log to feed, shared memory can be filled directly.
    if !request.is_logged()
        && let Some(mut view) = space.session().link.view_mut(space.offset, bytes.len())
    {
        view.fill_from(bytes);
        return Ok(());
    }
    for (offset, part) in by_region(space.offset, bytes.len()) {
        bulk::write(request, space.session(), offset, &[&bytes[part]]).await?;
    }
    Ok(())
}
