//! What a command runs against.

use std::sync::Arc;

use farleaf_compute::engine::NoRoom;

use crate::fault::{Outcome, REPLY_BYTES_MAX, REPLY_TOO_LARGE};
use crate::peers::{Peer, Peers, Profile};
use crate::protocol::Replies;
use crate::store::{Purpose, Store, View};

/// One connection's state, apart from its socket and its `MULTI`.
pub struct Context {
    pub view: View,
    pub out: Replies,
    /// Kept between commands, so that `GET` does not allocate.
    pub value: Vec<u8>,
    pub is_authenticated: bool,
    pub profile: Profile,
    pub peer: Arc<Peer>,
    pub peers: Arc<Peers>,
}

impl Context {
    pub fn new(store: Arc<Store>, peers: Arc<Peers>, peer: Arc<Peer>) -> Self {
        Self {
            is_authenticated: store.config.password.is_none(),
            view: View::new(store),
            out: Replies::default(),
            value: Vec::new(),
            profile: Profile::default(),
            peer,
            peers,
        }
    }

    /// Covers the memory that the replies take.
    #[inline]
    pub fn reserve_replies(&mut self) -> Result<(), NoRoom> {
        self.view.memory.reserve(Purpose::Replies, self.out.bytes.capacity())
    }

    /// A command whose reply has many parts calls this after each, and before it writes to a key.
    pub fn expect_room(&mut self) -> Outcome {
        if self.out.mark() > REPLY_BYTES_MAX {
            return Err(REPLY_TOO_LARGE);
        }
        Ok(self.reserve_replies()?)
    }

    /// Brings this connection's line in `CLIENT LIST` up to date.
    pub fn publish(&self) {
        self.peer.show(&self.profile, self.view.database(), self.out.dialect);
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        self.peers.remove(&self.peer);
    }
}
