//! A completion queue that can be polled, or slept on through a descriptor.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::Arc;

use rdma_mummy_sys::{ibv_ack_cq_events, ibv_get_cq_event, ibv_poll_cq, ibv_req_notify_cq, ibv_wc};
use sideway::ibverbs::completion::{
    BasicCompletionQueue, CompletionChannel, CompletionQueue, WorkCompletionStatus,
};

use super::device::Device;
use crate::FabricError;
use crate::error::Attempt;
use crate::pipeline::Cause;

const POLL_BATCH: usize = 16;

pub(super) struct Completions {
    pub queue: Arc<BasicCompletionQueue>,
    pub channel: Arc<Channel>,
    /// Whether a notification was requested whose event has not been taken.
    armed: bool,
}

impl Completions {
    pub fn new(device: &Device) -> Result<Self, FabricError> {
        let channel = device.context.create_comp_channel().map_err(|error| device.queue_failure(error))?;
        channel.set_nonblocking(true).attempting("set up a completion channel")?;
        // When a queue pair fails, every work request completes, signalled or not.
        let queue = device
            .context
            .create_cq_builder()
            .setup_cqe(device.send_depth)
            .setup_comp_channel(&channel, 0)
            .build();
        let queue = queue.map_err(|error| device.queue_failure(error))?;
        Ok(Self { queue, channel: Arc::new(Channel(channel)), armed: false })
    }

    /// Empties the queue, and shows `succeeded` the identifier of each work request up to the first that failed.
    pub fn poll(&mut self, mut succeeded: impl FnMut(u64)) -> Result<(), Cause> {
        let mut entries = [MaybeUninit::<ibv_wc>::uninit(); POLL_BATCH];
        loop {
            // SAFETY: the queue is alive, and there is room for that many entries.
            let count = unsafe {
                ibv_poll_cq(self.queue.cq().as_ptr(), POLL_BATCH as i32, entries.as_mut_ptr().cast())
            };
            let count = usize::try_from(count).map_err(|_| "the RDMA completion queue has failed")?;
            for entry in entries[..count].iter().map(MaybeUninit::as_ptr) {
                // SAFETY: the driver fills in these two fields of every entry that it returns.
                let (id, status) = unsafe { ((*entry).wr_id, (*entry).status) };
                match WorkCompletionStatus::from(status) {
                    WorkCompletionStatus::Success => succeeded(id),
                    status => {
                        let hint = "the memory server has gone, is unreachable or has shut this client out";
                        return Err(format!("an RDMA operation ended with {status:?}: {hint}").into());
                    }
                }
            }
            if count < POLL_BATCH {
                return Ok(());
            }
        }
    }

    /// Makes the next completion signal the channel. One that came earlier does not, so `poll` after this.
    pub fn arm(&mut self) -> Result<(), Cause> {
        if self.armed && !self.take_event() {
            return Ok(());
        }
        self.armed = true;
        // SAFETY: the queue is alive.
        match unsafe { ibv_req_notify_cq(self.queue.cq().as_ptr(), 0) } {
            0 => Ok(()),
            code => {
                Err(format!("cannot wait for RDMA completions: {}", io::Error::from_raw_os_error(code))
                    .into())
            }
        }
    }

    fn take_event(&mut self) -> bool {
        let (mut queue, mut context) = (null_mut(), null_mut());
        // SAFETY: the channel is alive and does not block, and its only queue is ours. The event is acknowledged
        // at once, since destroying the queue would wait for that.
        unsafe {
            let taken =
                ibv_get_cq_event(self.channel.0.comp_channel().as_ptr(), &mut queue, &mut context) == 0;
            if taken {
                ibv_ack_cq_events(queue, 1);
            }
            taken
        }
    }
}

pub(super) struct Channel(Arc<CompletionChannel>);

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open for as long as the channel lives.
        unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) }
    }
}
