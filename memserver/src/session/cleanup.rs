//! Cleaning up after a session, whether its client left in good order or died in the middle of a write.
//!
//! The steps must be in this order:
//!
//! 1. Fence the client, so that none of its verbs can land any more. A timeout alone never breaks a lock, because a
//!    client that is only slow would go on writing under it.
//! 2. Redo its last log record, which it may have applied only in part.
//! 3. Free its locks. The nodes behind them are whole now.
//! 4. Drain its ring, so that the allocator has seen all its claims.
//! 5. Take back the memory that it had leased and not claimed, and free its client slot.

use std::sync::atomic::Ordering;
use std::time::Duration;

use farleaf_common::{Bug, Deadline};
use farleaf_fabric::Attachment;

use super::Session;
use crate::repair;

impl Session {
    /// Steps 1 to 3.
    pub(super) async fn fence_and_repair(&self, attachment: &mut dyn Attachment) {
        let (shared, client_slot) = (&self.shared, self.client_slot);
        self.end_sweep(false);
        shared.state.lock().maintenance.remove_expirer(client_slot);
        shared.change_snapshots(&mut shared.state.lock(), |snapshots| snapshots.close_all(client_slot));

        // On `shm` a frozen process cannot be fenced until it wakes or dies. Its ring is drained meanwhile.
        let backoff = Deadline::new(Duration::MAX);
        while !Bug::BreakLockUnfenced.is_on() && !attachment.try_fence() {
            backoff.pause(&*shared.runtime).await;
        }
        let last = shared.state.lock().rings.last_record(shared.memory(), client_slot);
        repair::redo(shared.memory(), &shared.map, &last);
        // A NIC's atomics and the CPU's stores do not exclude each other. Another client's failed CAS may write
        // the old lock word back over this store, so the locks are read again until none is left.
        while repair::unlock_all(shared.memory(), &shared.map, client_slot) {
            shared.runtime.sleep(Duration::from_millis(1)).await;
        }
    }

    /// Steps 4 and 5.
    pub(super) async fn release_slot(&self, said_goodbye: bool) {
        let (shared, backoff) = (&self.shared, Deadline::new(Duration::MAX));
        self.holds_slot.store(false, Ordering::SeqCst);
        while !self.try_release_slot(said_goodbye) {
            if shared.flush().await.is_err() {
                backoff.pause(&*shared.runtime).await;
            }
        }
        // Returning drops the attachment, which would fence the client and so hide the bug.
        if Bug::BreakLockUnfenced.is_on() {
            shared.runtime.sleep(shared.settings.lease * 4).await;
        }
    }

    /// False if the ring still has a record to drain.
    fn try_release_slot(&self, said_goodbye: bool) -> bool {
        let mut state = self.shared.state.lock();
        if !state.rings.try_free_slot(self.shared.memory(), self.client_slot) {
            return false;
        }
        state.allocator.give_back_all(self.client_slot);
        state.live_sessions.remove(&self.client_slot);
        state.rejected.remove(&self.client_slot);
        if !said_goodbye {
            state.maintenance.ask_for_sweep();
        }
        // The coordinator frees the session's object space and pins when it hears of its end.
        self.shared.report_wanted.notify_one();
        true
    }
}
