//! A completion queue that can be polled, or slept on through a descriptor.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::Arc;

use rdma_mummy_sys::{
    ibv_ack_cq_events, ibv_comp_channel, ibv_cq, ibv_create_comp_channel, ibv_create_cq,
    ibv_destroy_comp_channel, ibv_destroy_cq, ibv_get_cq_event, ibv_poll_cq, ibv_req_notify_cq, ibv_wc,
    ibv_wc_status, ibv_wc_status_str,
};

use super::device::Device;
use super::handle::{Handle, check};
use crate::FabricError;
use crate::error::Attempt;
use crate::pipeline::Cause;

const POLL_BATCH: usize = 16;

/// A completion queue. Its fields are in the order in which they must be destroyed.
pub(super) struct CompletionQueue {
    pub handle: Handle<ibv_cq>,
    _channel: Option<Arc<Channel>>,
    pub device: Arc<Device>,
}

impl CompletionQueue {
    pub fn new(
        device: &Arc<Device>,
        entries: u32,
        channel: Option<Arc<Channel>>,
    ) -> Result<Self, FabricError> {
        let raw_channel = channel.as_ref().map_or(null_mut(), |channel| channel.handle.get());
        // SAFETY: the context and the channel are alive, and the new queue keeps them so.
        let handle = unsafe {
            let queue =
                ibv_create_cq(device.context.get(), entries.cast_signed(), null_mut(), raw_channel, 0);
            Handle::new(queue, ibv_destroy_cq)
        };
        let handle = handle.map_err(|error| device.queue_failure(error))?;
        Ok(Self { handle, _channel: channel, device: device.clone() })
    }
}

/// A descriptor that becomes readable when an armed completion queue gets an entry.
pub(super) struct Channel {
    handle: Handle<ibv_comp_channel>,
    _device: Arc<Device>,
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open for as long as the channel lives.
        unsafe { BorrowedFd::borrow_raw((*self.handle.get()).fd) }
    }
}

/// The completion queue of one link, with its channel.
pub(super) struct Completions {
    pub queue: Arc<CompletionQueue>,
    pub channel: Arc<Channel>,
    /// Whether a notification was requested whose event has not been taken.
    armed: bool,
}

impl Completions {
    /// Makes room for `send_depth` entries: when a queue pair fails, every work request completes, signalled or not.
    pub fn new(device: &Arc<Device>, send_depth: u32) -> Result<Self, FabricError> {
        // SAFETY: the context is alive, and the new channel keeps it so.
        let handle =
            unsafe { Handle::new(ibv_create_comp_channel(device.context.get()), ibv_destroy_comp_channel) };
        let handle = handle.map_err(|error| device.queue_failure(error))?;
        let channel = Arc::new(Channel { handle, _device: device.clone() });
        rustix::io::ioctl_fionbio(&channel, true).attempting("set up a completion channel")?;
        let queue = Arc::new(CompletionQueue::new(device, send_depth, Some(channel.clone()))?);
        Ok(Self { queue, channel, armed: false })
    }

    /// Empties the queue, and passes `succeeded` the identifier of each work request up to the first that failed.
    pub fn poll(&mut self, mut succeeded: impl FnMut(u64)) -> Result<(), Cause> {
        let mut entries = [MaybeUninit::<ibv_wc>::uninit(); POLL_BATCH];
        loop {
            // SAFETY: the queue is alive, and there is room for that many entries.
            let count = unsafe {
                ibv_poll_cq(self.queue.handle.get(), POLL_BATCH as i32, entries.as_mut_ptr().cast())
            };
            let count = usize::try_from(count).map_err(|_| "the RDMA completion queue has failed")?;
            for entry in entries[..count].iter().map(MaybeUninit::as_ptr) {
                // SAFETY: the driver fills in these two fields of every entry that it returns.
                match unsafe { ((*entry).wr_id, (*entry).status) } {
                    (id, ibv_wc_status::IBV_WC_SUCCESS) => succeeded(id),
                    (_, status) => return Err(failure(status)),
                }
            }
            if count < POLL_BATCH {
                return Ok(());
            }
        }
    }

    /// Makes the next completion signal the channel. One that came earlier does not, so `poll` after this.
    pub fn arm(&mut self) -> Result<(), Cause> {
        if self.armed && !self.take_event()? {
            return Ok(());
        }
        self.armed = true;
        // SAFETY: the queue is alive.
        check(unsafe { ibv_req_notify_cq(self.queue.handle.get(), 0) })
            .map_err(|error| format!("cannot wait for RDMA completions: {error}").into())
    }

    /// Whether the channel had an event.
    fn take_event(&mut self) -> Result<bool, Cause> {
        let (mut queue, mut context) = (null_mut(), null_mut());
        // SAFETY: the channel is alive and does not block.
        match check(unsafe { ibv_get_cq_event(self.channel.handle.get(), &mut queue, &mut context) }) {
            Ok(()) => {
                // SAFETY: the channel's only queue is ours. Destroying it would wait for this acknowledgement.
                unsafe { ibv_ack_cq_events(queue, 1) };
                Ok(true)
            }
            // The channel of a removed device stays readable, so waiting on it again would spin.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                Err("the RDMA device has been reset or removed".into())
            }
            Err(_) => Ok(false),
        }
    }
}

#[cold]
fn failure(status: ibv_wc_status::Type) -> Cause {
    // SAFETY: the library returns a static string for any number.
    let status = unsafe { CStr::from_ptr(ibv_wc_status_str(status)) }.to_string_lossy();
    let hint = "the memory server has gone, is unreachable or has shut this client out";
    format!("an RDMA operation ended with \"{status}\": {hint}").into()
}
