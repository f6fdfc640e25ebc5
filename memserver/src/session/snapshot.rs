//! The requests that open and close a snapshot. [`crate::snapshots`] keeps the state that they change.

use std::sync::atomic::{Ordering, fence};

use farleaf_common::{Deadline, ErrorKind, Result};

use super::Session;
use crate::repair;

impl Session {
    /// Makes new writers wait, and ends once the writes that were under way have landed.
    ///
    /// Without that wait, a write of the old epoch could land after one of the new epoch. A reader could see the
    /// new write but not yet the old one, and the snapshot would then contradict the order that it saw.
    pub(super) async fn prepare_snapshot(&self, epoch: u64) -> Result<()> {
        // If a writer is stuck already, the snapshot fails here, before it has made other writers wait.
        self.wait_for_locks().await?;
        let shared = self.shared.clone();
        shared.change_snapshots(&mut shared.state.lock(), |snapshots| {
            snapshots.prepare(epoch, self.client_slot)
        })?;
        // Writers go on after a while, even if the client never opens the snapshot.
        self.shared.runtime.spawn(async move {
            shared.runtime.sleep(shared.settings.lease / 5).await;
            shared.change_snapshots(&mut shared.state.lock(), |snapshots| snapshots.stop_preparing(epoch));
        });
        self.wait_for_locks().await
    }

    pub(super) fn open_snapshot(&self, epoch: u64) -> Result<()> {
        let shared = &self.shared;
        shared.change_snapshots(&mut shared.state.lock(), |snapshots| snapshots.open(epoch, self.client_slot))
    }

    pub(super) fn close_snapshot(&self, epoch: u64) {
        self.shared.change_snapshots(&mut self.shared.state.lock(), |snapshots| snapshots.close(epoch));
    }

    /// Waits until every lock that is held now has been released.
    pub(super) async fn wait_for_locks(&self) -> Result<()> {
        let shared = &self.shared;
        // A writer takes its lock and then reads the epoch. This thread has written the epoch and now reads
        // the locks. With the fence, at least one of the two sees what the other did.
        fence(Ordering::SeqCst);
        let regions = shared.state.lock().allocator.regions();
        let deadline = Deadline::new(shared.settings.lease);
        for (word, token) in repair::held_locks(shared.memory(), &shared.map, &regions) {
            while shared.memory().load(word) == token.word() {
                if !deadline.pause(&*shared.runtime).await {
                    return Err(
                        ErrorKind::Unavailable.because("a stalled writer has held a lock for a whole lease")
                    );
                }
            }
        }
        Ok(())
    }
}
