//! Storing and deleting objects.

use std::ops::{Deref, DerefMut};

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::objects::{Delete, Register, Registration};
use farleaf_common::{Durability, ErrorKind, Result};
use farleaf_fabric::ViewMut;

use super::space::passing;
use super::tenancy::{Fate, Place};
use super::{KEYS_PER_REQUEST, by_region, check_keys, check_len, partly_done, to_vecs};
use crate::op::{Op, persist};

/// How much of a buffer that was filled in place is copied out at a time, on its way into the log.
const LOGGED_CHUNK_BYTES: usize = 256 << 10;

/// An object whose bytes are in place. An empty one has no place.
struct Written<'a> {
    key: &'a [u8],
    len: usize,
    place: Option<Place>,
}

impl Written<'_> {
    fn is_lost(&self) -> bool {
        self.place.as_ref().is_some_and(|place| place.session().is_closed())
    }
}

/// Bytes that are to become an object.
pub struct Draft(Medium);

enum Medium {
    /// The view comes first, so that it is dropped before the place can be used again.
    InPlace(ViewMut, Place),
    Local(Vec<u8>),
}

impl Deref for Draft {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Medium::InPlace(view, _) => view,
            Medium::Local(bytes) => bytes,
        }
    }
}

impl DerefMut for Draft {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Medium::InPlace(view, _) => view,
            Medium::Local(bytes) => bytes,
        }
    }
}

impl Op<'_> {
    /// Says of each object whether it was the first with its key.
    #[boxed]
    pub async fn store_objects(&self, objects: &[(&[u8], &[u8])]) -> Result<Vec<bool>> {
        check_keys(objects.iter().map(|(key, _)| *key))?;
        objects.iter().try_for_each(|(_, bytes)| check_len(bytes.len()))?;
        let mut won = Vec::with_capacity(objects.len());
        for objects in objects.chunks(KEYS_PER_REQUEST) {
            let (call, mut progress) = (self.fork(), 0);
            let op = call.op();
            let stored = persist!(op, op.try_store_objects(objects, &mut progress).await);
            won.extend(stored.map_err(|error| partly_done(&won, error))?);
        }
        Ok(won)
    }

    /// Writing an object renews the deadline, but only the first time: `progress` counts them over all tries.
    async fn try_store_objects(&self, objects: &[(&[u8], &[u8])], progress: &mut usize) -> Result<Vec<bool>> {
        let mut written = Vec::with_capacity(objects.len());
        for &(key, bytes) in objects {
            let place = if bytes.is_empty() { None } else { Some(self.place_object(bytes.len()).await?) };
            if let Some(place) = &place {
                self.fork().op().write_object(place, bytes).await?;
            }
            written.push(Written { key, len: bytes.len(), place });
            if written.len() > *progress {
                *progress = written.len();
                self.deadline.renew();
            }
        }
        self.publish(&mut written).await
    }

    async fn write_object(&self, place: &Place, bytes: &[u8]) -> Result<()> {
        if !self.is_logged()
            && let Some(mut view) = place.session().link.view_mut(place.offset, bytes.len())
        {
            view.fill_from(bytes);
            return Ok(());
        }
        for (offset, part) in by_region(place.offset, bytes.len()) {
            self.write_bytes(place.session(), offset, &[&bytes[part]]).await?;
        }
        Ok(())
    }

    fn is_logged(&self) -> bool {
        self.cluster.settings.durability != Durability::None
    }

    /// Makes the bytes durable, even in `buffered` mode, since the coordinator's pointer to them will be.
    async fn publish(&self, objects: &mut [Written<'_>]) -> Result<Vec<bool>> {
        for place in objects.iter().flat_map(|object| &object.place) {
            if self.is_logged() && place.session().has_unflushed() {
                self.flush(place.session()).await?;
            }
        }
        loop {
            if objects.iter().any(Written::is_lost) {
                return Err(ErrorKind::Unavailable.because("lost the connection to a memory server"));
            }
            match self.register(objects).await {
                Ok(won) => return Ok(won),
                Err(error) => self.endure(passing(error)).await?,
            }
        }
    }

    async fn register(&self, objects: &mut [Written<'_>]) -> Result<Vec<bool>> {
        let request = self.begin_request().await?;
        let offer = |object: &mut Written<'_>| {
            let written = object.place.as_mut().map(|place| {
                place.fate = Fate::Abandoned;
                place.written(object.len)
            });
            Registration { key: object.key.to_vec(), written }
        };
        let register = Register { round: request.round(), objects: objects.iter_mut().map(offer).collect() };
        let outcome = self.cluster.coordinator.call_once(register, self.limit()).await;
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            return outcome;
        }
        for (index, object) in objects.iter_mut().enumerate() {
            if let Some(place) = &mut object.place {
                let has_won = outcome.as_ref().is_ok_and(|won| won.get(index) == Some(&true));
                place.fate = if has_won { Fate::Registered } else { Fate::Kept };
            }
        }
        request.booked();
        outcome
    }

    #[boxed]
    pub async fn draft_object(&self, len: usize) -> Result<Draft> {
        check_len(len)?;
        if len > 0 {
            let place = persist!(self, self.place_object(len).await)?;
            if let Some(view) = place.session().link.view_mut(place.offset, len) {
                return Ok(Draft(Medium::InPlace(view, place)));
            }
        }
        Ok(Draft(Medium::Local(vec![0; len])))
    }

    #[boxed]
    pub async fn store_draft(&self, key: &[u8], Draft(medium): Draft) -> Result<bool> {
        check_keys([key])?;
        let (view, place) = match medium {
            Medium::InPlace(view, place) => (view, place),
            Medium::Local(bytes) => return Ok(self.store_objects(&[(key, &bytes)]).await?[0]),
        };
        let mut object = [Written { key, len: view.len(), place: Some(place) }];
        let in_place = async {
            if let Some(place) = object[0].place.as_ref().filter(|_| self.is_logged()) {
                self.log_in_place(place, &view).await?;
            }
            self.publish(&mut object).await
        };
        match in_place.await {
            // The view has kept the bytes safe, though their session has ended.
            Err(error) if error.kind() == ErrorKind::Unavailable && object[0].is_lost() => {
                Ok(self.store_objects(&[(key, &view)]).await?[0])
            }
            won => Ok(won?[0]),
        }
    }

    async fn log_in_place(&self, place: &Place, view: &ViewMut) -> Result<()> {
        let mut chunk = Vec::new();
        for (offset, part) in by_region(place.offset, view.len()) {
            for start in (0..part.len()).step_by(LOGGED_CHUNK_BYTES) {
                // The record's WRITE lands on these very bytes, so no slice of them may live across it.
                chunk.clear();
                chunk.extend_from_slice(
                    &view[part.start + start..part.end.min(part.start + start + LOGGED_CHUNK_BYTES)],
                );
                self.write_bytes(place.session(), offset + start as u64, &[&chunk]).await?;
            }
        }
        Ok(())
    }

    /// Says of each key whether it had an object.
    #[boxed]
    pub async fn delete_objects(&self, keys: &[&[u8]]) -> Result<Vec<bool>> {
        check_keys(keys.iter().copied())?;
        self.cluster.expect_open()?;
        // So that an object whose view was just dropped is free when this returns. A failure only delays that.
        let _ = self.unpin(false).await;
        let mut existed = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_REQUEST) {
            let deleted =
                persist!(self, self.cluster.coordinator.call_once(Delete(to_vecs(keys)), self.limit()).await);
            existed.extend(deleted.map_err(|error| partly_done(&existed, error))?);
            self.deadline.renew();
        }
        Ok(existed)
    }
}
