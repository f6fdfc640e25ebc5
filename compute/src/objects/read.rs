//! Retrieving objects.
//!
//! A pin lasts until its session is fenced, and a READ that succeeds through that session came before.
//! So a copy is either whole and true, or fails and starts again from the lookup.

use std::ops::Deref;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::objects::{Exists, Found, Location, Lookup};
use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::{View, ViewMut};
use futures_util::future::try_join_all;

use super::tenancy::Pin;
use super::{KEYS_PER_REQUEST, by_region, check_keys, to_vecs};
use crate::op::{Op, persist};

/// How many objects of a batch are copied at once.
const COPIES_IN_FLIGHT: usize = 16;

/// The bytes of an object.
pub struct Contents(Medium);

enum Medium {
    Mapped {
        view: View,
        _pin: Pin,
        /// An empty view for writing, which keeps the session from being fenced and so the pin from dying.
        _anchor: ViewMut,
    },
    Copied(Vec<u8>),
}

impl Contents {
    pub fn is_mapped(&self) -> bool {
        matches!(self.0, Medium::Mapped { .. })
    }
}

impl Deref for Contents {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Medium::Mapped { view, .. } => view,
            Medium::Copied(bytes) => bytes,
        }
    }
}

enum Held {
    Missing,
    Empty,
    Pinned(Pin),
}

impl Op<'_> {
    #[boxed]
    pub async fn objects_exist(&self, keys: &[&[u8]]) -> Result<Vec<bool>> {
        check_keys(keys.iter().copied())?;
        self.cluster.expect_open()?;
        let mut exist = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_REQUEST) {
            exist.extend(persist!(
                self,
                self.cluster.coordinator.call(Exists(to_vecs(keys)), self.limit()).await
            )?);
            self.deadline.renew();
        }
        Ok(exist)
    }

    #[boxed]
    pub async fn retrieve_objects(&self, keys: &[&[u8]]) -> Result<Vec<Option<Contents>>> {
        check_keys(keys.iter().copied())?;
        let mut found = Vec::with_capacity(keys.len());
        while found.len() < keys.len() {
            let keys = &keys[found.len()..keys.len().min(found.len() + KEYS_PER_REQUEST)];
            if let Err(error) = self.try_retrieve(keys, &mut found).await {
                self.endure(error).await?;
            }
        }
        Ok(found)
    }

    async fn try_retrieve(&self, keys: &[&[u8]], found: &mut Vec<Option<Contents>>) -> Result<()> {
        let mut held = self.pin_objects(keys).await?.into_iter();
        while held.len() > 0 {
            let reads: Vec<_> =
                held.by_ref().take(COPIES_IN_FLIGHT).map(|held| self.read_object(held)).collect();
            found.extend(try_join_all(reads).await?);
            self.deadline.renew();
        }
        Ok(())
    }

    async fn pin_objects(&self, keys: &[&[u8]]) -> Result<Vec<Held>> {
        loop {
            let tenancies = self.cluster.tenancies.open();
            let on = |server| tenancies.iter().find(|tenancy| tenancy.session.server == server);
            let holders = tenancies.iter().map(|tenancy| tenancy.holder()).collect();
            let request = self.begin_request().await?;
            let lookup = Lookup { round: request.round(), holders, keys: to_vecs(keys) };
            let (mut held, mut absent_from) = (Vec::with_capacity(keys.len()), Vec::new());
            for found in self.cluster.coordinator.call(lookup, self.limit()).await? {
                match found {
                    None => held.push(Held::Missing),
                    Some(Found::Empty) => held.push(Held::Empty),
                    Some(Found::Pinned(location)) => {
                        held.extend(on(location.server).map(|tenancy| Held::Pinned(tenancy.pin(location))));
                    }
                    Some(Found::Unpinned(server)) => absent_from.push(server),
                }
            }
            request.booked();
            if held.len() == keys.len() {
                return Ok(held);
            }
            if let Some(gone) = absent_from.iter().find_map(|&server| on(server)) {
                gone.session.close();
                return Err(ErrorKind::Unavailable
                    .because(format_args!("lost the connection to {}", gone.session.caller.peer())));
            }
            self.expect_time(&"a session with the object's server")?;
            absent_from.sort_unstable();
            absent_from.dedup();
            try_join_all(Vec::from_iter(absent_from.into_iter().map(|server| self.tenancy(server)))).await?;
        }
    }

    async fn read_object(&self, held: Held) -> Result<Option<Contents>> {
        let pin = match held {
            Held::Missing => return Ok(None),
            Held::Empty => return Ok(Some(Contents(Medium::Copied(Vec::new())))),
            Held::Pinned(pin) => pin,
        };
        let (session, Location { offset, len, .. }) = (&pin.tenancy.session, pin.location);
        if let Some(anchor) = session.link.view_mut(offset, 0)
            && let Some(view) = session.link.view(offset, len as usize)
        {
            return Ok(Some(Contents(Medium::Mapped { view, _pin: pin, _anchor: anchor })));
        }
        let mut bytes = Vec::with_capacity(len as usize);
        for (offset, part) in by_region(offset, len as usize) {
            self.read_bytes(session, offset, part.len(), &mut bytes).await?;
        }
        Ok(Some(Contents(Medium::Copied(bytes))))
    }
}
