//! Fencing the connections that clients have given up.
//!
//! Closing a connection does not recall a request that is already on its way. If that were carried out late, it could
//! undo what its sender has seen and done since. So a client's new connection names its previous one, and no further
//! request from the previous one is carried out.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use farleaf_common::Mark;
use farleaf_common::protocol::coordinator::{Greet, Request};
use tokio::sync::watch;

/// Where a request came from.
#[derive(Clone, Default)]
pub struct Connection {
    is_replaced: Arc<watch::Sender<bool>>,
}

impl Connection {
    /// Ends when its client has opened another.
    pub async fn replaced(&self) {
        let _ = self.is_replaced.subscribe().wait_for(|&is_replaced| is_replaced).await;
    }
}

/// The open connections, by the names in their greetings. They are not logged, since they end with this
/// process.
#[derive(Default)]
pub struct Connections(BTreeMap<u64, Weak<watch::Sender<bool>>>);

impl Connections {
    /// Whether `request` may be carried out. It must be called for every request, in the order in which they
    /// are decided.
    pub fn admit(&mut self, from: &Connection, request: &Request) -> bool {
        if *from.is_replaced.borrow() {
            return false;
        }
        if let &Request::Greet(Greet { name, previous }) = request {
            let own = Arc::downgrade(&from.is_replaced);
            self.0.retain(|_, other| other.strong_count() > 0 && !other.ptr_eq(&own));
            if let Some(previous) = previous.and_then(|name| self.0.get(&name)?.upgrade()) {
                Mark::ConnectionReplaced.hit();
                previous.send_replace(true);
            }
            self.0.insert(name, own);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use farleaf_common::protocol::coordinator::Describe;

    use super::*;

    #[test]
    fn only_the_connection_that_a_greeting_names_is_shut_out() {
        let (mut connections, [old, other, new]) = (Connections::default(), <[Connection; 3]>::default());
        for (from, name, previous) in [(&old, 1, None), (&other, 2, None), (&new, 3, Some(1))] {
            assert!(connections.admit(from, &Greet { name, previous }.into()));
        }
        assert_eq!(
            [&old, &other, &new].map(|from| connections.admit(from, &Describe.into())),
            [false, true, true]
        );

        drop((old, other));
        assert!(connections.admit(&new, &Greet { name: 4, previous: Some(3) }.into()));
        assert_eq!(Vec::from_iter(connections.0.keys()), [&4]);
    }
}
