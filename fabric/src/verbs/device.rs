//! The chosen device, opened, and the pinning of memory for it.

use std::ptr::NonNull;
use std::sync::Arc;

use sideway::ibverbs::AccessFlags;
use sideway::ibverbs::device::DeviceInfo;
use sideway::ibverbs::device_context::DeviceContext;
use sideway::ibverbs::memory_region::MemoryRegion;
use sideway::ibverbs::protection_domain::ProtectionDomain;

use super::{explain, survey};
use crate::error::Attempt;
use crate::pool::{Registrar, Registration};
use crate::rdma::{self, Choice, LockedMemory};
use crate::{FabricError, VerbsOptions};

/// Deeper queues only hold work that could as well wait in ours, and take up pinned memory.
const SEND_DEPTH_MAX: i32 = 256;
/// Roughly what a driver pins for a queue of that depth.
const QUEUE_BYTES: u64 = 256 << 10;

pub(super) struct Device {
    pub choice: Choice,
    pub context: Arc<DeviceContext>,
    pub domain: Arc<ProtectionDomain>,
    pub send_depth: u32,
    pub reads_max: u8,
}

impl Device {
    pub fn open(options: &VerbsOptions) -> Result<Arc<Self>, FabricError> {
        let choice = rdma::choose(&survey::ports()?, options)?;
        let name = choice.port.device.clone();
        let devices = survey::devices()?;
        let open = || {
            let device = devices.iter().find(|device| device.name() == name).ok_or("it has gone")?;
            let context = device.open().map_err(explain)?;
            let about = context.query_device().map_err(explain)?;
            Ok::<_, String>(Self {
                choice,
                domain: context.alloc_pd().map_err(explain)?,
                context,
                send_depth: about.max_qp_wr().clamp(1, SEND_DEPTH_MAX) as u32,
                reads_max: about.max_qp_rd_atom().min(about.max_qp_init_rd_atom()).clamp(1, 128) as u8,
            })
        };
        let device = open().attempting(format_args!("open the RDMA device {name}"))?;
        let Choice { port, gid, mtu } = &device.choice;
        tracing::debug!(device = name, port = port.number, ?gid, mtu, "chose an RDMA port");
        Ok(Arc::new(device))
    }

    /// Pins memory, never with relaxed ordering. An error names `wanted_bytes`: all that is yet to be pinned.
    ///
    /// # Safety
    ///
    /// The memory must stay mapped until the region is dropped, and be fit for what `access` lets the NIC do.
    pub unsafe fn pin(
        &self,
        start: *mut u8,
        len: usize,
        access: AccessFlags,
        wanted_bytes: u64,
    ) -> Result<Arc<MemoryRegion>, FabricError> {
        // SAFETY: the caller vouches for the memory.
        let region = unsafe { self.domain.reg_mr(start.expose_provenance(), len, access) };
        region.map_err(|error| self.failure("register memory", error, wanted_bytes))
    }

    /// Drivers pin their queues too, so creating one can also run into the locked-memory limit.
    pub fn queue_failure(&self, error: impl std::error::Error) -> FabricError {
        self.failure("create a queue", error, QUEUE_BYTES)
    }

    fn failure(&self, action: &str, error: impl std::error::Error, wanted_bytes: u64) -> FabricError {
        // Pinning counts whole pages, and a buffer may begin and end in the middle of one.
        let shortfall = LockedMemory::query().shortfall(wanted_bytes + 2 * rustix::param::page_size() as u64);
        let advice = shortfall.unwrap_or_else(|| "the host or the device may be out of memory".into());
        FabricError::new(format!(
            "cannot {action} on {} ({}): {advice}",
            self.choice.port.device,
            explain(error)
        ))
    }
}

impl Registrar for Arc<Device> {
    unsafe fn register(&self, start: NonNull<u8>, len: usize) -> Result<Registration, FabricError> {
        // SAFETY: the caller keeps the memory allocated, and the NIC writes to it only for a posted batch.
        let region = unsafe { self.pin(start.as_ptr(), len, AccessFlags::LocalWrite, len as u64) }?;
        Ok(Registration { key: region.lkey(), _guard: Box::new(region) })
    }
}
