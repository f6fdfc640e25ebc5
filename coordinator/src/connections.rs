//! Fencing the connections that clients have given up.
//!
//! Closing a connection does not recall a request that is on its way. Carried out late, it would undo what its
//! sender has seen and done since.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use farleaf_common::protocol::coordinator::{Greet, Request};
use farleaf_common::{ErrorKind, Mark, Result};

/// Where a request came from.
#[derive(Clone, Default)]
pub struct Connection {
    is_replaced: Arc<AtomicBool>,
}

/// By the names that they were greeted with. Nothing is stored, since no connection outlives this process.
#[derive(Default)]
pub struct Connections(BTreeMap<u64, Weak<AtomicBool>>);

impl Connections {
    /// Must see every request, in the order in which they are carried out.
    pub fn admit(&mut self, from: &Connection, request: &Request) -> Result<()> {
        if from.is_replaced.load(Relaxed) {
            Mark::LateRequest.hit();
            return Err(ErrorKind::Unavailable.because("a newer connection has replaced this one"));
        }
        if let &Request::Greet(Greet { name, previous }) = request {
            let own = Arc::downgrade(&from.is_replaced);
            self.0.retain(|_, other| other.strong_count() > 0 && !other.ptr_eq(&own));
            if let Some(previous) = previous.and_then(|name| self.0.get(&name)?.upgrade()) {
                previous.store(true, Relaxed);
            }
            self.0.insert(name, own);
        }
        Ok(())
    }
}
