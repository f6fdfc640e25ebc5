//! What a command runs against.

use std::sync::Arc;

use crate::peers::{Peer, Peers, Profile};
use crate::protocol::Replies;
use crate::store::{Store, View};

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
