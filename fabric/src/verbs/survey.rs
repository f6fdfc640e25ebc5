//! Asks libibverbs what devices there are now, and opens them.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use rdma_mummy_sys::{
    IBV_FORK_DISABLED, ibv_device, ibv_fork_init, ibv_free_device_list, ibv_get_device_list,
    ibv_is_fork_initialized,
};
use rustix::io::Errno;

use super::device::Device;
use super::handle::text_of;
use crate::rdma::{Choice, Port};
use crate::{FabricError, VerbsOptions};

/// The host's devices at one moment.
pub(super) struct Survey {
    /// Those that could be opened.
    pub devices: Vec<Arc<Device>>,
    /// Their ports, and one entry with a fault for each other device.
    pub ports: Vec<Port>,
}

impl Survey {
    /// Opens each device that `options` allow, unless `known` has it: opening takes milliseconds on real NICs.
    pub fn take(options: &VerbsOptions, known: &[Arc<Device>]) -> Result<Self, FabricError> {
        let list = DeviceList::new()?;
        let mut survey = Self { devices: Vec::new(), ports: Vec::new() };
        for &listed in list.as_slice() {
            // SAFETY: a listed device lives as long as the list.
            let name = text_of(unsafe { &(*listed).name });
            let device = match known.iter().find(|device| device.name == name) {
                Some(device) => Ok(device.clone()),
                None if options.device.as_ref().is_some_and(|wanted| *wanted != name) => {
                    Err("it was not requested".to_owned())
                }
                // SAFETY: as above.
                None => unsafe { Device::open(listed) }.map(Arc::new),
            };
            match device {
                Ok(device) => {
                    survey.ports.extend(device.ports(options));
                    survey.devices.push(device);
                }
                Err(fault) => survey.ports.push(Port::faulty(&name, fault)),
            }
        }
        Ok(survey)
    }

    /// The device of a choice that was made from these ports.
    pub fn device_of(&self, choice: &Choice) -> &Arc<Device> {
        let device = self.devices.iter().find(|device| device.name == choice.port.device);
        device.expect("only the ports of an open device are usable")
    }
}

pub(crate) fn ports() -> Result<Vec<Port>, FabricError> {
    // Naming any partition has the partition tables read.
    let options = VerbsOptions { partition_key: Some(u16::MAX), ..VerbsOptions::default() };
    Ok(Survey::take(&options, &[])?.ports)
}

struct DeviceList {
    devices: *mut *mut ibv_device,
    len: usize,
}

impl DeviceList {
    /// Fails if the list would be empty.
    fn new() -> Result<Self, FabricError> {
        let mut len = 0;
        // SAFETY: these calls have no preconditions.
        let devices = unsafe {
            // On a kernel that does not copy pinned pages at a `fork`, this protects the driver's own queues. It
            // fails harmlessly if the program has registered memory already.
            if ibv_is_fork_initialized() == IBV_FORK_DISABLED {
                ibv_fork_init();
            }
            ibv_get_device_list(&mut len)
        };
        let cause = if devices.is_null() {
            match io::Error::last_os_error() {
                // This is how the loader says that it found no library.
                error if Errno::from_io_error(&error) == Some(Errno::OPNOTSUPP) => {
                    return Err(FabricError::new(
                        "cannot load libibverbs.so.1: install it (on Debian, libibverbs1 and ibverbs-providers), or \
                         use the shm or tcp fabric",
                    ));
                }
                error if error.kind() == ErrorKind::Unsupported => {
                    "the kernel has no RDMA driver loaded".into()
                }
                error => format!("libibverbs cannot list them ({error})"),
            }
        } else {
            let list = Self { devices, len: len.try_into().unwrap_or(0) };
            if list.len > 0 {
                return Ok(list);
            }
            "libibverbs lists none (if there is one, install ibverbs-providers)".into()
        };
        Err(FabricError::new(format!(
            "this host has no RDMA device: {cause}. Load the NIC's driver, set up soft-RoCE with scripts/setup-rxe, \
             or use the shm or tcp fabric"
        )))
    }

    fn as_slice(&self) -> &[*mut ibv_device] {
        // SAFETY: the library returned an array of this length.
        unsafe { std::slice::from_raw_parts(self.devices, self.len) }
    }
}

impl Drop for DeviceList {
    fn drop(&mut self) {
        // SAFETY: the list is ours. A device that was opened from it stays valid.
        unsafe { ibv_free_device_list(self.devices) };
    }
}
