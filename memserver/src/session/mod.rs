//! A client's session, which lasts as long as its control connection.
//!
//! | Stage | Module | What happens |
//! |---|---|---|
//! | Open | `open` | The client gets a client slot with its log ring, and access to the server's memory. |
//! | Serve | `requests`, `snapshot` | The server answers heartbeats, flushes and requests for memory. |
//! | End | `cleanup` | The server fences the client, finishes its last write, and frees all that it held. |
//!
//! A session ends when the client says goodbye, closes the connection, falls silent, opens a session in its
//! place, or writes an invalid log record. All sessions end when the server stops serving or its log fails.

mod cleanup;
mod open;
mod requests;
mod snapshot;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use farleaf_common::protocol::memserver::{GetStatus, Hello, Request};
use farleaf_common::rpc::{Responder, next_request};
use farleaf_common::{Channel, ErrorKind};
use farleaf_layout::ClientSlot;
use tokio::sync::watch;

use crate::regions::Regions;
use crate::shared::Shared;

struct Session {
    shared: Arc<Shared>,
    regions: Arc<Regions>,
    client_slot: ClientSlot,
    /// Cleared before the client slot is freed. A request that is still under way checks this, so that it does
    /// not act on the slot's next session.
    holds_slot: AtomicBool,
}

impl Session {
    fn holds_slot(&self) -> bool {
        self.holds_slot.load(Ordering::SeqCst)
    }
}

/// Serves a new connection. Until it opens a session, it may only ask for the server's status.
pub async fn serve(shared: Arc<Shared>, regions: Arc<Regions>, mut channel: Channel) {
    let silence_max = shared.settings.silence_max();
    while let Some(Some((request, to))) = shared.runtime.within(silence_max, next_request(&mut channel)).await
    {
        match request {
            Request::GetStatus(_) => {
                // The flush brings the figures up to date. If it fails or is slow, they are sent as they are.
                let _ = shared.runtime.within(shared.settings.heartbeat_interval(), shared.flush()).await;
                to.send::<GetStatus>(Ok(shared.status()));
            }
            Request::Hello(hello) => return run(shared, regions, channel, hello, to).await,
            _ => to.fail(ErrorKind::InvalidInput.because("this request needs a session")),
        }
    }
}

/// The whole life of one session.
async fn run(shared: Arc<Shared>, regions: Arc<Regions>, mut channel: Channel, hello: Hello, to: Responder) {
    let mut end_all_sessions = shared.end_all_sessions.subscribe();
    open::end_previous_session(&shared, &hello).await;
    let (welcome, mut attachment) = match open::admit(&shared, &hello).await {
        Ok(admitted) => admitted,
        Err(error) => return to.fail(error),
    };
    let (id, client_slot) = (welcome.session, welcome.client_slot);
    let session = Arc::new(Session { shared, regions, client_slot, holds_slot: AtomicBool::new(true) });
    let (replace, mut replaced) = watch::channel(());
    session.shared.state.lock().unrepaired.insert(id, replace);
    to.send::<Hello>(Ok(welcome));

    let said_goodbye = tokio::select! {
        biased;
        _ = end_all_sessions.changed() => false,
        _ = replaced.changed() => false,
        said_goodbye = session.answer_requests(&mut channel, &*attachment, hello.pid) => said_goodbye,
    };
    drop(channel);

    session.fence_and_repair(&mut *attachment).await;
    session.shared.state.lock().unrepaired.remove(&id);
    // This lets the client's next session open.
    drop(replaced);
    session.release_slot(said_goodbye).await;
}
