//! Picks a device, port, GID and MTU.

use super::{Gid, GidKind, Port};
use crate::{FabricError, VerbsOptions};

pub(super) const MTUS: [u32; 5] = [256, 512, 1024, 2048, 4096];

/// Where this end's queue pairs live.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    /// The port, which is active and has atomics.
    pub port: Port,
    /// The source address.
    pub gid: Gid,
    /// The largest MTU that this end will use, in bytes.
    pub mtu: u32,
}

/// Of the usable ports that `options` allow, picks the one with the best GID, and of equals the first.
///
/// Best is InfiniBand, then RoCE v2 with a routable IPv4 address, a routable IPv6 one or a link-local one, and
/// last RoCE v1. The error says of each port why it will not do.
pub fn choose(ports: &[Port], options: &VerbsOptions) -> Result<Choice, FabricError> {
    if let Some(mtu) = options.mtu.filter(|mtu| !MTUS.contains(mtu)) {
        return Err(FabricError::new(format!("{mtu} is not an RDMA MTU: use one of {MTUS:?}")));
    }
    let usable = ports.iter().filter_map(|port| Some((port, best_gid(port, options).ok()?)));
    if let Some((port, gid)) = usable.min_by_key(|(_, gid)| rank(gid)) {
        return Ok(Choice { port: port.clone(), gid, mtu: port.mtu.min(options.mtu.unwrap_or(u32::MAX)) });
    }
    let why = |port: &Port| {
        let why = best_gid(port, options).err()?;
        Some(if port.number == 0 {
            format!("{} {why}", port.device)
        } else {
            format!("{} port {} {why}", port.device, port.number)
        })
    };
    Err(FabricError::new(match ports.iter().filter_map(why).collect::<Vec<_>>().join("; ") {
        none if none.is_empty() => "this host has no RDMA device: load its driver, set up soft-RoCE with \
            scripts/setup-rxe, or use the shm or tcp fabric"
            .into(),
        reasons => format!("no RDMA port is usable: {reasons}. Mend that, or use the shm or tcp fabric"),
    }))
}

fn best_gid(port: &Port, options: &VerbsOptions) -> Result<Gid, String> {
    if let Some(device) = options.device.as_ref().filter(|device| **device != port.device) {
        return Err(format!("is not on the requested device {device:?}"));
    }
    if let Some(fault) = &port.fault {
        return Err(format!("cannot be used: {fault}"));
    }
    if let Some(number) = options.port.filter(|number| *number != port.number) {
        return Err(format!("is not the requested port {number}"));
    }
    if !port.atomics {
        return Err("has no atomic operations (enable them in its firmware, if it can)".into());
    }
    if !port.active {
        return Err("is down (check its cable, its interface and, on InfiniBand, the subnet manager)".into());
    }
    // An address handle has only a byte for the index.
    let mut gids = port.gids.iter().copied().filter(|gid| gid.index <= u8::MAX.into());
    match options.gid_index {
        None => gids.min_by_key(rank).ok_or_else(|| "has no GID (give its interface an IP address)".into()),
        Some(index) => gids.find(|gid| gid.index == index).ok_or_else(|| {
            let known: Vec<_> = port.gids.iter().map(|gid| gid.index).collect();
            format!("has no GID at index {index}, only at {known:?}")
        }),
    }
}

fn rank(gid: &Gid) -> u8 {
    match (gid.kind, gid.address.to_ipv4_mapped()) {
        (GidKind::InfiniBand, _) => 0,
        (GidKind::RoceV2, Some(ipv4)) if !ipv4.is_link_local() => 1,
        (GidKind::RoceV2, None) if !gid.address.is_unicast_link_local() => 2,
        (GidKind::RoceV2, _) => 3,
        (GidKind::RoceV1, _) => 4,
    }
}
