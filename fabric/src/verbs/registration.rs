//! Memory that is pinned and registered with a device: a memory region, in the words of verbs.

use std::sync::Arc;

use rdma_mummy_sys::{ibv_access_flags, ibv_dereg_mr, ibv_mr, ibv_reg_mr};

use super::device::Device;
use super::handle::Handle;
use crate::FabricError;

pub(super) struct Registration {
    handle: Handle<ibv_mr>,
    device: Arc<Device>,
    pub local_key: u32,
    pub remote_key: u32,
}

impl Registration {
    /// Registers memory, never with relaxed ordering: the protocol needs one WRITE to land before the next. An
    /// error names `wanted_bytes`, which is all that the caller has yet to pin.
    ///
    /// # Safety
    ///
    /// The memory must stay mapped until this is dropped, and be fit for what `access` lets the NIC do.
    pub unsafe fn new(
        device: &Arc<Device>,
        (start, len): (*mut u8, usize),
        access: ibv_access_flags,
        wanted_bytes: u64,
    ) -> Result<Self, FabricError> {
        // SAFETY: the caller vouches for the memory, and `device` keeps the domain alive.
        let handle = unsafe {
            Handle::new(
                ibv_reg_mr(device.domain.get(), start.cast(), len, access.0.cast_signed()),
                ibv_dereg_mr,
            )
        };
        let handle = handle.map_err(|error| device.failure("register memory", error, wanted_bytes))?;
        // SAFETY: the region is alive.
        let ibv_mr { lkey, rkey, .. } = unsafe { *handle.get() };
        Ok(Self { handle, device: device.clone(), local_key: lkey, remote_key: rkey })
    }

    /// Ends the registration. True once the NIC cannot reach the memory through it any more.
    pub fn try_revoke(&mut self) -> bool {
        self.handle.try_destroy().is_ok() || self.device.is_removed()
    }
}
