//! Waits for the disk that a caller has put off, so that many operations in a row share one sync.

use std::sync::Arc;

use farleaf_layout::Stamp;
use parking_lot::Mutex;

use super::Session;

/// The log records that must be durable before the results of some operations may be reported. See
/// [`Bucket::pipelined`](crate::engine::Bucket::pipelined).
#[derive(Default)]
pub struct Deferred(Mutex<Vec<(Arc<Session>, Stamp)>>);

impl Deferred {
    /// Whether there is nothing to wait for.
    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Adds a record to wait for. Those of one ring become durable in order, so only the last of each is kept.
    pub(super) fn add(&self, session: &Arc<Session>, stamp: Stamp) {
        let mut waits = self.0.lock();
        match waits
            .iter_mut()
            .find(|(other, known)| Arc::ptr_eq(other, session) && known.client_slot() == stamp.client_slot())
        {
            Some((_, known)) if known.position() < stamp.position() => *known = stamp,
            Some(_) => {}
            None => waits.push((session.clone(), stamp)),
        }
    }

    pub(super) fn take(&self) -> Vec<(Arc<Session>, Stamp)> {
        std::mem::take(&mut self.0.lock())
    }
}
