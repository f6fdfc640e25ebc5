//! Retrieving objects.
//!
//! A pin lasts until its session is fenced, and a READ through that session succeeds only before it is fenced. So a copy
//! either has the object's true bytes, or fails and starts again from the lookup.

use std::ops::Deref;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_common::protocol::objects::{Exists, Found, Location, Lookup};
use farleaf_fabric::{View, ViewMut};
use futures_util::future::try_join_all;

use super::ObjectClient;
use super::session::Pin;
use super::{KEYS_PER_REQUEST, by_region, check_keys, to_vecs};
use crate::remote::{bulk, retry};

/// How many objects of a batch are copied at once.
const COPIES_IN_FLIGHT: usize = 16;

/// The bytes of an object.
pub struct Contents(Backing);

enum Backing {
    Mapped {
        view: View,
        _pin: Pin,
        /// A writable view of no bytes. While one exists the server cannot fence the session, so the pin stays.
        _anchor: ViewMut,
    },
    Copied(Vec<u8>),
}

impl Contents {
    pub fn is_mapped(&self) -> bool {
        matches!(self.0, Backing::Mapped { .. })
    }
}

impl Deref for Contents {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Backing::Mapped { view, .. } => view,
            Backing::Copied(bytes) => bytes,
        }
    }
}

/// The coordinator's answer for one key.
enum LookedUp {
    Missing,
    Empty,
    Pinned(Pin),
}

impl ObjectClient<'_> {
    #[boxed]
    pub async fn exist(&self, keys: &[&[u8]]) -> Result<Vec<bool>> {
        check_keys(keys.iter().copied())?;
        self.request.cluster.ensure_open()?;
        let mut exist = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_REQUEST) {
            exist.extend(retry!(
                self.request,
                self.request.cluster.coordinator.call(Exists(to_vecs(keys)), self.request.wait_limit()).await
            )?);
            self.request.deadline.renew();
        }
        Ok(exist)
    }

    #[boxed]
    pub async fn retrieve(&self, keys: &[&[u8]]) -> Result<Vec<Option<Contents>>> {
        check_keys(keys.iter().copied())?;
        let mut found = Vec::with_capacity(keys.len());
        while found.len() < keys.len() {
            let keys = &keys[found.len()..keys.len().min(found.len() + KEYS_PER_REQUEST)];
            if let Err(error) = self.try_retrieve(keys, &mut found).await {
                self.request.backoff(error).await?;
            }
        }
        Ok(found)
    }

    async fn try_retrieve(&self, keys: &[&[u8]], found: &mut Vec<Option<Contents>>) -> Result<()> {
        let mut looked_up = self.look_up_and_pin(keys).await?.into_iter();
        while looked_up.len() > 0 {
            let reads: Vec<_> = looked_up
                .by_ref()
                .take(COPIES_IN_FLIGHT)
                .map(|looked_up| self.read_object(looked_up))
                .collect();
            found.extend(try_join_all(reads).await?);
            self.request.deadline.renew();
        }
        Ok(())
    }

    /// Looks all of `keys` up. A pin belongs to a session with the object's server, so if one is missing, this opens
    /// it and asks again.
    async fn look_up_and_pin(&self, keys: &[&[u8]]) -> Result<Vec<LookedUp>> {
        loop {
            let sessions = self.state.open();
            let on = |server| sessions.iter().find(|object_session| object_session.session.server == server);
            let holders = sessions.iter().map(|object_session| object_session.holder()).collect();
            let call = self.begin_accounting_call().await?;
            let lookup = Lookup { round: call.round(), holders, keys: to_vecs(keys) };
            let (mut looked_up, mut missing_sessions) = (Vec::with_capacity(keys.len()), Vec::new());
            for found in self.request.cluster.coordinator.call(lookup, self.request.wait_limit()).await? {
                match found {
                    None => looked_up.push(LookedUp::Missing),
                    Some(Found::Empty) => looked_up.push(LookedUp::Empty),
                    Some(Found::Pinned(location)) => {
                        looked_up.extend(
                            on(location.server)
                                .map(|object_session| LookedUp::Pinned(object_session.pin(location))),
                        );
                    }
                    Some(Found::Unpinned(server)) => missing_sessions.push(server),
                }
            }
            call.mark_recorded();
            if looked_up.len() == keys.len() {
                return Ok(looked_up);
            }
            // The coordinator pins only for a live session. If this client thinks that it has one, it has ended.
            if let Some(gone) = missing_sessions.iter().find_map(|&server| on(server)) {
                gone.session.close();
                return Err(gone.session.lost_connection());
            }
            self.request.check_deadline(&"a session with the object's server")?;
            missing_sessions.sort_unstable();
            missing_sessions.dedup();
            try_join_all(Vec::from_iter(
                missing_sessions.into_iter().map(|server| self.object_session(server)),
            ))
            .await?;
        }
    }

    async fn read_object(&self, looked_up: LookedUp) -> Result<Option<Contents>> {
        let pin = match looked_up {
            LookedUp::Missing => return Ok(None),
            LookedUp::Empty => return Ok(Some(Contents(Backing::Copied(Vec::new())))),
            LookedUp::Pinned(pin) => pin,
        };
        let (session, Location { offset, len, .. }) = (&pin.object_session.session, pin.location);
        if let Some(anchor) = session.link.view_mut(offset, 0)
            && let Some(view) = session.link.view(offset, len as usize)
        {
            return Ok(Some(Contents(Backing::Mapped { view, _pin: pin, _anchor: anchor })));
        }
        let mut bytes = Vec::with_capacity(len as usize);
        for (offset, part) in by_region(offset, len as usize) {
            bulk::read(&self.request, session, offset, part.len(), &mut bytes).await?;
        }
        Ok(Some(Contents(Backing::Copied(bytes))))
    }
}
