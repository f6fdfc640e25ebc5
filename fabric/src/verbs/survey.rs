//! Asks libibverbs what devices there are.

use std::io::ErrorKind;

use rustix::io::Errno;
use sideway::ibverbs::address::{GidEntry, GidType};
use sideway::ibverbs::device::{Device, DeviceInfo, DeviceList, GetDeviceListErrorKind, TransportType};
use sideway::ibverbs::device_context::{AtomicCapability, PortState};

use super::explain;
use crate::FabricError;
use crate::rdma::{Gid, GidKind, Port};

pub(super) fn devices() -> Result<DeviceList, FabricError> {
    let cause = match DeviceList::new() {
        Ok(list) if !list.is_empty() => return Ok(list),
        Ok(_) => "libibverbs lists none (if there is one, install ibverbs-providers)".into(),
        Err(error) => match &error.0 {
            // This is how the loader says that it found no library.
            GetDeviceListErrorKind::Ibverbs(cause)
                if Errno::from_io_error(cause) == Some(Errno::OPNOTSUPP) =>
            {
                return Err(FabricError::new(
                    "cannot load libibverbs.so.1: install it (on Debian, libibverbs1 and ibverbs-providers), or use \
                     the shm or tcp fabric",
                ));
            }
            GetDeviceListErrorKind::Ibverbs(cause) if cause.kind() == ErrorKind::Unsupported => {
                "the kernel has no RDMA driver loaded".into()
            }
            _ => explain(error),
        },
    };
    Err(FabricError::new(format!(
        "this host has no RDMA device: {cause}. Load the NIC's driver, set up soft-RoCE with scripts/setup-rxe, or \
         use the shm or tcp fabric"
    )))
}

pub(crate) fn ports() -> Result<Vec<Port>, FabricError> {
    let faulty =
        |device: Device, fault| vec![Port { device: device.name(), fault: Some(fault), ..Port::default() }];
    Ok(devices()?
        .iter()
        .flat_map(|device| ports_of(device).unwrap_or_else(|fault| faulty(device, fault)))
        .collect())
}

fn ports_of(device: Device) -> Result<Vec<Port>, String> {
    if device.transport_type() != TransportType::InfiniBand {
        return Err(format!("it speaks {}, not InfiniBand or RoCE", device.transport_type()));
    }
    let context =
        device.open().map_err(|error| format!("{} (check access to /dev/infiniband)", explain(error)))?;
    let about = context.query_device().map_err(explain)?;
    let gids = context.query_gid_table().map_err(explain)?;
    let port = |number: u8| {
        let port = context.query_port(number).map_err(explain)?;
        let own = gids.iter().filter(|entry| entry.port_num() == u32::from(number) && !entry.gid().is_zero());
        Ok(Port {
            device: device.name(),
            number,
            fault: None,
            active: port.port_state() == PortState::Active,
            atomics: about.atomic_capability() != AtomicCapability::None,
            // Not through `active_mtu()`, which panics on the 0 that a port that is down may report.
            mtu: 128 << port.attr.active_mtu.clamp(1, 5),
            lid: port.lid(),
            gids: own.map(gid).collect(),
        })
    };
    (1..=about.phys_port_cnt()).map(port).collect()
}

fn gid(entry: &GidEntry) -> Gid {
    let kind = match entry.gid_type() {
        GidType::InfiniBand => GidKind::InfiniBand,
        GidType::RoceV1 => GidKind::RoceV1,
        GidType::RoceV2 => GidKind::RoceV2,
    };
    Gid { index: entry.gid_index(), kind, address: entry.gid().into() }
}
