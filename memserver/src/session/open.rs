//! Opening a session: giving the client a client slot, and admitting its link to the server's memory.

use std::sync::Arc;

use farleaf_common::protocol::memserver::{Hello, SessionId, Welcome};
use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::Attachment;
use farleaf_layout::REGION_BYTES;

use crate::shared::Shared;

/// Ends the session that `hello` replaces, and waits until it has been fenced and its last write finished.
///
/// A read in the new session then shows for good whether the old one's last writes happened.
pub async fn end_previous_session(shared: &Shared, hello: &Hello) {
    let previous = hello.previous.and_then(|previous| shared.state.lock().unrepaired.get(&previous).cloned());
    if let Some(previous) = previous {
        previous.send_replace(());
        // Giving up the wait is safe. Only `shm` can be slow to fence, and there the client itself carries out
        // each batch to its end before it learns the outcome.
        shared.runtime.within(shared.settings.lease / 2, previous.closed()).await;
    }
}

/// Returns the reply to `hello`, and the handle by which the client can be fenced.
pub async fn admit(shared: &Arc<Shared>, hello: &Hello) -> Result<(Welcome, Box<dyn Attachment>)> {
    let Shared { server, map, .. } = **shared;
    if (hello.cluster, hello.server) != (shared.cluster, server) {
        return Err(
            ErrorKind::Unavailable.because(format_args!("{} is no longer at this address", hello.server))
        );
    }
    let nonce = shared.runtime.random();
    let mut welcome = {
        let mut state = shared.state.lock();
        state.refusal.clone().map_or(Ok(()), Err)?;
        let (client_slot, position) =
            state.rings.assign_slot(shared.memory(), nonce, hello.pid).ok_or_else(|| {
                ErrorKind::Unavailable.because(format_args!(
                    "{server} has {} clients already; raise its --max-clients",
                    map.client_slots
                ))
            })?;
        state.sessions_opened += 1;
        let session = SessionId { incarnation: shared.incarnation, number: state.sessions_opened };
        state.live_sessions.insert(client_slot, session);
        let (floor, read_only, usage) = (state.rings.floor(), state.read_only(), shared.usage(&state));
        Welcome { session, client_slot, nonce, position, floor, map, answer: Vec::new(), read_only, usage }
    };
    shared.log_wanted.notify_one();
    let (host, offer, ring) =
        (shared.host.clone(), hello.offer.clone(), (map.ring(welcome.client_slot) / REGION_BYTES) as usize);
    match shared.runtime.unblock(move || host.expose(ring..ring + 1).and_then(|()| host.admit(&offer))).await
    {
        Ok((attachment, answer)) => {
            welcome.answer = answer;
            Ok((welcome, attachment))
        }
        Err(error) => {
            let mut state = shared.state.lock();
            state.rings.try_free_slot(shared.memory(), welcome.client_slot);
            state.live_sessions.remove(&welcome.client_slot);
            Err(error.kind().because(format_args!("{server} cannot admit this client: {error}")))
        }
    }
}
