//! Queries the present state of a device's ports.

use std::io;
use std::mem::zeroed;
use std::net::Ipv6Addr;

use rdma_mummy_sys::{
    IBV_GID_TYPE_IB, IBV_GID_TYPE_ROCE_V1, IBV_GID_TYPE_ROCE_V2, IBV_GID_TYPE_SYSFS_ROCE_V2, ibv_atomic_cap,
    ibv_gid_entry, ibv_port_attr, ibv_port_state, ibv_query_gid, ibv_query_gid_table, ibv_query_gid_type,
    ibv_query_pkey, ibv_query_port,
};

use super::device::Device;
use super::handle::check;
use crate::VerbsOptions;
use crate::rdma::{Gid, GidKind, Port};

/// Constants of `<infiniband/verbs.h>` that the bindings lack.
const IBV_QPF_GRH_REQUIRED: u8 = 1;
const IBV_LINK_LAYER_ETHERNET: u8 = 2;

impl Device {
    /// The ports, or one entry with a fault. Partition tables take a call for each entry, so they are read only if
    /// `options` name a partition.
    pub fn ports(&self, options: &VerbsOptions) -> Vec<Port> {
        self.query_ports(options.partition_key.is_some())
            .unwrap_or_else(|error| vec![Port::faulty(&self.name, format!("cannot query it: {error}"))])
    }

    fn query_ports(&self, with_partitions: bool) -> io::Result<Vec<Port>> {
        let query = |number| {
            // SAFETY: the context is alive, and zeros are valid attributes.
            unsafe {
                let mut attributes: ibv_port_attr = zeroed();
                check(ibv_query_port(self.context.get(), number, &mut attributes))
                    .map(|()| (number, attributes))
            }
        };
        let ports: Vec<_> = (1..=self.attributes.phys_port_cnt).map(query).collect::<io::Result<_>>()?;
        let gids = self.gid_table(&ports)?;
        let describe = |&(number, ref port): &(u8, ibv_port_attr)| Port {
            device: self.name.clone(),
            vendor: self.attributes.vendor_id,
            number,
            fault: None,
            active: port.state == ibv_port_state::IBV_PORT_ACTIVE,
            atomics: self.attributes.atomic_cap != ibv_atomic_cap::IBV_ATOMIC_NONE,
            // A port that is down may report 0.
            mtu: 128 << port.active_mtu.clamp(1, 5),
            lid: port.lid,
            requires_grh: port.flags & IBV_QPF_GRH_REQUIRED != 0,
            gids: gids.iter().filter(|entry| entry.port_num == u32::from(number)).filter_map(gid).collect(),
            partition_keys: self.partition_keys(number, if with_partitions { port.pkey_tbl_len } else { 0 }),
        };
        Ok(ports.iter().map(describe).collect())
    }

    /// The GIDs of all ports.
    fn gid_table(&self, ports: &[(u8, ibv_port_attr)]) -> io::Result<Vec<ibv_gid_entry>> {
        let room = ports.iter().map(|(_, port)| usize::try_from(port.gid_tbl_len).unwrap_or(0)).sum();
        // SAFETY: an entry is a C structure of integers.
        let mut entries = vec![unsafe { zeroed::<ibv_gid_entry>() }; room];
        // SAFETY: the context is alive, and there is room for that many entries.
        match unsafe { ibv_query_gid_table(self.context.get(), entries.as_mut_ptr(), room, 0) } {
            count @ 0.. => entries.truncate(count.unsigned_abs()),
            code if code == -(libc::EOPNOTSUPP as isize) => {
                let each = ports.iter().flat_map(|(number, port)| {
                    (0..port.gid_tbl_len).filter_map(move |index| self.gid_entry(*number, port, index))
                });
                entries = each.collect();
            }
            code => return Err(io::Error::from_raw_os_error(-code as i32)),
        }
        Ok(entries)
    }

    /// One entry, for a libibverbs that is too old to have `ibv_query_gid_table`.
    fn gid_entry(&self, number: u8, port: &ibv_port_attr, index: i32) -> Option<ibv_gid_entry> {
        let (context, gid_index, mut kind) = (self.context.get(), index.cast_unsigned(), 0);
        // SAFETY: the context is alive, and a GID is 16 bytes of any value.
        let gid = unsafe {
            let mut gid = zeroed();
            check(ibv_query_gid(context, number, index, &mut gid)).ok()?;
            check(ibv_query_gid_type(context, number, gid_index, &mut kind)).ok()?;
            gid
        };
        let gid_type = match (kind, port.link_layer) {
            (IBV_GID_TYPE_SYSFS_ROCE_V2, _) => IBV_GID_TYPE_ROCE_V2,
            (_, IBV_LINK_LAYER_ETHERNET) => IBV_GID_TYPE_ROCE_V1,
            _ => IBV_GID_TYPE_IB,
        };
        Some(ibv_gid_entry { gid, gid_index, port_num: number.into(), gid_type, ndev_ifindex: 0 })
    }

    /// An entry that cannot be read counts as empty, which is 0.
    fn partition_keys(&self, number: u8, len: u16) -> Vec<u16> {
        let key = |index: u16| {
            let mut key = 0;
            // SAFETY: the context is alive.
            let code = unsafe { ibv_query_pkey(self.context.get(), number, index.into(), &mut key) };
            if code == 0 { u16::from_be(key) } else { 0 }
        };
        (0..len).map(key).collect()
    }
}

/// None if the entry is empty, or of a kind that Farleaf does not know.
fn gid(entry: &ibv_gid_entry) -> Option<Gid> {
    let kind = match entry.gid_type {
        IBV_GID_TYPE_IB => GidKind::InfiniBand,
        IBV_GID_TYPE_ROCE_V1 => GidKind::RoceV1,
        IBV_GID_TYPE_ROCE_V2 => GidKind::RoceV2,
        _ => return None,
    };
    // SAFETY: both fields of the union are the same 16 bytes.
    let address = Ipv6Addr::from(unsafe { entry.gid.raw });
    (!address.is_unspecified()).then_some(Gid { index: entry.gid_index, kind, address })
}
