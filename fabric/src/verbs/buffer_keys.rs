//! The registrations of a client's buffers with one device.
//!
//! A client has one buffer pool, but may reach different servers through different devices, and a device that was
//! reset has forgotten all registrations. So a slab of the pool is registered with each device that needs it, once,
//! and has a different local key for each.

use std::sync::Arc;

use parking_lot::Mutex;
use rdma_mummy_sys::ibv_access_flags;

use super::device::Device;
use super::registration::Registration;
use crate::FabricError;
use crate::pool::Slab;

pub(super) struct BufferKeys {
    pub device: Arc<Device>,
    /// Each registration comes before its slab, so that it ends before the memory is freed.
    slabs: Mutex<Vec<(Registration, Arc<Slab>)>>,
}

impl BufferKeys {
    pub fn new(device: Arc<Device>) -> Self {
        Self { device, slabs: Mutex::default() }
    }

    /// The local key of a slab, which is registered first if this device has not seen it.
    pub fn key_of(&self, slab: &Arc<Slab>) -> Result<u32, FabricError> {
        let mut slabs = self.slabs.lock();
        if let Some((registration, _)) = slabs.iter().find(|(_, known)| Arc::ptr_eq(known, slab)) {
            return Ok(registration.local_key);
        }
        let (span, access) = (slab.span(), ibv_access_flags::IBV_ACCESS_LOCAL_WRITE);
        // SAFETY: `slabs` keeps the memory mapped, and the NIC writes to it only for a posted batch.
        let registration = unsafe { Registration::new(&self.device, span, access, span.1 as u64) }?;
        let key = registration.local_key;
        slabs.push((registration, slab.clone()));
        Ok(key)
    }
}

/// One link's copy of the keys that it has used, so that posting takes no lock that links share.
pub(super) struct KeyCache {
    keys: Arc<BufferKeys>,
    /// Sorted by the slab's address, which cannot be reused while `keys` holds the slab.
    by_slab: Vec<(usize, u32)>,
}

impl KeyCache {
    pub fn new(keys: Arc<BufferKeys>) -> Self {
        Self { keys, by_slab: Vec::new() }
    }

    #[inline]
    pub fn key_of(&mut self, slab: &Arc<Slab>) -> Result<u32, FabricError> {
        let address = Arc::as_ptr(slab).addr();
        match self.by_slab.binary_search_by_key(&address, |(address, _)| *address) {
            Ok(index) => Ok(self.by_slab[index].1),
            Err(index) => self.keys.key_of(slab).inspect(|key| self.by_slab.insert(index, (address, *key))),
        }
    }
}
