//! Answering the requests of an open session.

use std::sync::Arc;

use farleaf_common::protocol::memserver::*;
use farleaf_common::rpc::{Call, Responder, next_request};
use farleaf_common::{Channel, ErrorKind, Mark, Result};
use farleaf_fabric::Attachment;
use farleaf_layout::Allocation;

use super::Session;

const ALLOCATIONS_PER_PAGE: usize = 1 << 16;

impl Session {
    /// Answers requests until the session ends. True if the client said goodbye.
    pub(super) async fn answer_requests(
        self: &Arc<Self>,
        channel: &mut Channel,
        attachment: &dyn Attachment,
        own_pid: u32,
    ) -> bool {
        let (shared, mut local_pid) = (&self.shared, None);
        while !shared.state.lock().rejected.contains(&self.client_slot) {
            let next = shared.runtime.within(shared.settings.silence_max(), next_request(channel)).await;
            // The fabric learns this only when the client has connected to it, which is after the welcome.
            local_pid = local_pid.or_else(|| {
                let pid = attachment.local_pid()?;
                shared.state.lock().rings.set_local_pid(shared.memory(), self.client_slot, pid);
                Some(pid)
            });
            match next {
                Some(Some((Request::Goodbye(_), to))) => {
                    to.send::<Goodbye>(Ok(()));
                    return true;
                }
                Some(Some((request, to))) => self.answer(request, to),
                Some(None) => break,
                None => {
                    Mark::LeaseExpired.hit();
                    tracing::warn!(
                        pid = local_pid.unwrap_or(own_pid),
                        own_pid,
                        "a client has fallen silent, and will be fenced"
                    );
                    break;
                }
            }
        }
        false
    }

    fn answer(self: &Arc<Self>, request: Request, to: Responder) {
        let this = self.clone();
        match request {
            Request::Heartbeat(heartbeat) => to.send::<Heartbeat>(Ok(self.heartbeat(&heartbeat))),
            Request::Flush(_) => self.reply_later::<Flush>(to, this.flush()),
            Request::Lease(lease) => self.reply_later::<Lease>(to, this.lease(lease)),
            Request::GiveBack(ranges) => self.reply_later::<GiveBack>(to, this.give_back(ranges)),
            Request::ListAllocations(list) => {
                self.reply_later::<ListAllocations>(to, this.list_allocations(list))
            }
            Request::ReturnEmptyRegions(_) => {
                self.reply_later::<ReturnEmptyRegions>(to, this.return_empty_regions())
            }
            Request::SweepDone(SweepDone { finished }) => {
                self.end_sweep(finished);
                to.send::<SweepDone>(Ok(()));
            }
            Request::WaitForLocks(_) => {
                self.reply_later::<WaitForLocks>(to, async move { this.wait_for_locks().await });
            }
            Request::PrepareSnapshot(PrepareSnapshot(epoch)) => {
                self.reply_later::<PrepareSnapshot>(to, async move { this.prepare_snapshot(epoch).await });
            }
            Request::OpenSnapshot(OpenSnapshot(epoch)) => to.send::<OpenSnapshot>(self.open_snapshot(epoch)),
            Request::CloseSnapshot(CloseSnapshot(epoch)) => {
                self.close_snapshot(epoch);
                to.send::<CloseSnapshot>(Ok(()));
            }
            Request::Hello(_) | Request::GetStatus(_) | Request::Goodbye(_) => {
                to.fail(ErrorKind::InvalidInput.because("this request cannot be made inside a session"));
            }
        }
    }

    /// Replies from another task, so that a request which waits does not hold up the heartbeats behind it.
    fn reply_later<C: Call>(
        &self,
        to: Responder,
        reply: impl Future<Output = Result<C::Reply>> + Send + 'static,
    ) {
        self.shared.runtime.spawn(async move { to.send::<C>(reply.await) });
    }

    fn heartbeat(&self, heartbeat: &Heartbeat) -> HeartbeatReply {
        let (mut state, now) = (self.shared.state.lock(), self.shared.runtime.now());
        if heartbeat.wants_sweep {
            state.maintenance.ask_for_sweep();
        }
        HeartbeatReply {
            sweep: heartbeat.can_sweep && state.maintenance.try_begin_sweep(self.client_slot, now),
            expire: heartbeat.can_sweep && state.maintenance.try_become_expirer(self.client_slot),
            usage: self.shared.usage(&state),
            frontier: state.rings.frontier(self.client_slot),
            read_only: state.read_only(),
        }
    }

    pub(super) fn end_sweep(&self, finished: bool) {
        // A sweep reads every tree, so clients that keep dying must not keep one running all the time.
        let next_not_before = self.shared.runtime.now() + self.shared.settings.lease;
        self.shared.state.lock().maintenance.end_sweep(self.client_slot, finished, next_not_before);
    }

    /// Returns this session's durable frontier.
    async fn flush(self: Arc<Self>) -> Result<u64> {
        self.shared.flush().await?;
        let state = self.shared.state.lock();
        if state.rejected.contains(&self.client_slot) {
            return Err(ErrorKind::Storage.because(format_args!(
                "{} has rejected an invalid log record of this client",
                self.shared.server
            )));
        }
        Ok(state.rings.frontier(self.client_slot))
    }

    async fn lease(self: Arc<Self>, lease: Lease) -> Result<Leased> {
        let ranges = self.regions.lease(self.client_slot, &lease, || self.holds_slot()).await?;
        Ok(Leased { ranges, usage: self.shared.usage(&self.shared.state.lock()) })
    }

    async fn give_back(self: Arc<Self>, GiveBack(ranges): GiveBack) -> Result<()> {
        // What this client wrote to the ranges must be in the log before what their next holder writes.
        self.shared.flush().await?;
        let allocator = &mut self.shared.state.lock().allocator;
        if self.holds_slot() {
            ranges.into_iter().for_each(|range| allocator.give_back(self.client_slot, range));
        }
        Ok(())
    }

    async fn list_allocations(self: Arc<Self>, list: ListAllocations) -> Result<Vec<Allocation>> {
        // The allocator learns of claims and frees only as the rings are drained.
        self.shared.flush().await?;
        let state = self.shared.state.lock();
        Ok(state.allocator.allocations(list.from, list.tree).take(ALLOCATIONS_PER_PAGE).collect())
    }

    async fn return_empty_regions(self: Arc<Self>) -> Result<()> {
        self.shared.flush().await?;
        self.regions.return_empty().await
    }
}
