//! An open device, and how to tell that it has been reset or removed.
//!
//! The kernel removes a device, for a reset too, in three steps: it deletes the device's `uverbs` node and begins
//! to fail every call, it destroys each process's queue pairs, and it deletes the device's own node in sysfs. The
//! first step makes a device [lost](Device::is_lost). Only the last, which makes it
//! [removed](Device::is_removed), proves that no queue pair of it is still running.

use std::ffi::c_uint;
use std::io::{self, ErrorKind};
use std::mem::{MaybeUninit, zeroed};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rdma_mummy_sys::{
    ibv_ack_async_event, ibv_alloc_pd, ibv_async_event, ibv_close_device, ibv_context, ibv_dealloc_pd,
    ibv_device, ibv_device_attr, ibv_event_type, ibv_get_async_event, ibv_open_device, ibv_pd,
    ibv_query_device, ibv_transport_type,
};

use super::handle::{Handle, check, text_of};
use crate::FabricError;
use crate::rdma::LockedMemory;
use crate::rdma::limits::Limits;

/// Roughly what a driver pins for the deepest queue that Farleaf asks for.
const QUEUE_BYTES: u64 = 256 << 10;

pub(super) struct Device {
    pub name: String,
    pub attributes: ibv_device_attr,
    /// Declared before the context, so that it is destroyed first.
    pub domain: Handle<ibv_pd>,
    pub context: Handle<ibv_context>,
    has_failed: AtomicBool,
    uverbs_node: SysfsNode,
    device_node: SysfsNode,
}

impl Device {
    /// # Safety
    ///
    /// `listed` must be from a device list that is still alive.
    pub unsafe fn open(listed: *mut ibv_device) -> Result<Self, String> {
        // SAFETY: the caller vouches for the device.
        let about = unsafe { &*listed };
        if about.transport_type != ibv_transport_type::IBV_TRANSPORT_IB {
            return Err("it speaks iWARP or the like, not InfiniBand or RoCE".into());
        }
        let [uverbs_node, device_node] =
            [&about.dev_path, &about.ibdev_path].map(|path| SysfsNode::at(text_of(path)));
        // SAFETY: as above.
        let context = unsafe { Handle::new(ibv_open_device(listed), ibv_close_device) }
            .map_err(|error| format!("cannot open it: {error} (check access to /dev/infiniband)"))?;
        // SAFETY: the context is alive, owns that descriptor, and outlives the domain. Zeros are valid attributes.
        let set_up = || unsafe {
            rustix::io::ioctl_fionbio(BorrowedFd::borrow_raw((*context.get()).async_fd), true)?;
            let mut attributes = zeroed();
            check(ibv_query_device(context.get(), &mut attributes))?;
            io::Result::Ok((attributes, Handle::new(ibv_alloc_pd(context.get()), ibv_dealloc_pd)?))
        };
        let (attributes, domain) = set_up().map_err(|error| format!("cannot set it up: {error}"))?;
        let (name, has_failed) = (text_of(&about.name), AtomicBool::new(false));
        Ok(Self { name, attributes, domain, context, has_failed, uverbs_node, device_node })
    }

    pub fn limits(&self) -> Limits {
        Limits {
            registrations_max: self.attributes.max_mr.try_into().unwrap_or(0),
            registration_bytes_max: self.attributes.max_mr_size,
        }
    }

    /// Whether the device has been reset or is being removed, so that it must be opened anew.
    pub fn is_lost(&self) -> bool {
        self.take_events();
        self.has_failed.load(Relaxed) || self.uverbs_node.is_gone()
    }

    /// Whether the kernel has finished removing the device, so that none of its queue pairs can touch memory.
    pub fn is_removed(&self) -> bool {
        self.device_node.is_gone()
    }

    /// Reads the asynchronous events, which the kernel would otherwise queue without bound. Only a fatal one
    /// changes anything here: the ports are queried afresh whenever they matter, and a link whose queue pair has
    /// failed finds that out from its completions or its watchdog.
    fn take_events(&self) {
        use ibv_event_type::*;
        const LOGGED: [(ibv_event_type, &str); 7] = [
            (IBV_EVENT_DEVICE_FATAL, "has failed"),
            (IBV_EVENT_PORT_ERR, "has had a port go down"),
            (IBV_EVENT_PORT_ACTIVE, "has had a port come up"),
            (IBV_EVENT_GID_CHANGE, "has had its GID table changed"),
            (IBV_EVENT_LID_CHANGE, "has been given another LID"),
            (IBV_EVENT_PKEY_CHANGE, "has had its partition table changed"),
            (IBV_EVENT_QP_FATAL, "has had a queue pair fail"),
        ];
        let mut event = MaybeUninit::<ibv_async_event>::zeroed();
        // SAFETY: the context is alive, and its descriptor does not block.
        while unsafe { ibv_get_async_event(self.context.get(), event.as_mut_ptr()) } == 0 {
            // SAFETY: the event is filled in. Its type is read as a number, since a newer kernel may send one
            // that the enum lacks. It is acknowledged at once, since destroying its object would wait for that.
            let number = unsafe {
                let number = (&raw const (*event.as_ptr()).event_type).cast::<c_uint>().read();
                ibv_ack_async_event(event.as_mut_ptr());
                number
            };
            self.has_failed.fetch_or(number == IBV_EVENT_DEVICE_FATAL as c_uint, Relaxed);
            match LOGGED.iter().find(|(known, _)| *known as c_uint == number) {
                Some((_, what)) => tracing::info!("the RDMA device {} {what}", self.name),
                None => tracing::debug!(device = self.name, number, "an RDMA event"),
            }
        }
    }

    /// Describes a failure to create a queue. Drivers pin their queues, so the locked-memory limit may be the cause.
    pub fn queue_failure(&self, error: io::Error) -> FabricError {
        self.failure("create a queue", error, QUEUE_BYTES)
    }

    /// Describes the failure of a call that pins memory. `wanted_bytes` is all that is yet to be pinned.
    pub fn failure(&self, action: &str, error: io::Error, wanted_bytes: u64) -> FabricError {
        let failure =
            |advice| FabricError::new(format!("cannot {action} on {} ({error}): {advice}", self.name));
        if self.is_lost() {
            return failure("the device has been reset or removed".into()).transient();
        }
        // Pinning counts whole pages, and a driver's buffer may begin and end in the middle of one.
        let shortfall = LockedMemory::query().shortfall(wanted_bytes + 2 * rustix::param::page_size() as u64);
        failure(shortfall.unwrap_or_else(|| {
            format!(
                "the host or the device may be out of memory, or its processes together may have reached the \
                 device's {} memory regions (max_mr) or {} queue pairs (max_qp)",
                self.attributes.max_mr, self.attributes.max_qp
            )
        }))
    }
}

/// A folder in sysfs. It is known by its inode, because a device that comes back gets its old name.
struct SysfsNode {
    path: String,
    /// None if sysfs is not mounted. The node then never counts as gone.
    inode: Option<u64>,
}

impl SysfsNode {
    fn at(path: String) -> Self {
        Self { inode: std::fs::metadata(&path).ok().map(|about| about.ino()), path }
    }

    fn is_gone(&self) -> bool {
        self.inode.is_some_and(|inode| match std::fs::metadata(&self.path) {
            Ok(about) => about.ino() != inode,
            Err(error) => error.kind() == ErrorKind::NotFound,
        })
    }
}
