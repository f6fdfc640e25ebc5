//! Picks the device, port, GID and MTU for one connection.

use std::fmt;
use std::net::Ipv6Addr;

use super::{Gid, GidKind, Port, settings};
use crate::{FabricError, VerbsOptions};

/// The local end of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    /// The port, which is active and has atomics.
    pub port: Port,
    /// The source address.
    pub gid: Gid,
    /// The largest MTU that this end will use, in bytes.
    pub mtu: u32,
    /// The entry of the port's partition table.
    pub partition_index: u16,
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.port.name(), self.gid)
    }
}

/// What is known of the other end. All of it orders the candidates, and none of it rules one out.
#[derive(Clone, Debug, Default)]
pub(crate) struct Preference {
    /// The peer's GID. Only a GID of the same protocol can talk to it.
    pub peer: Option<Gid>,
    /// The names of ports from which connecting to this peer has failed, the latest last.
    pub failed: Vec<String>,
    /// Local IP addresses that are likely to reach the peer, the likeliest first.
    pub sources: Vec<Ipv6Addr>,
}

/// Of the usable ports that `options` allow, picks the one with the best GID, and of equals the first. This is the
/// choice when nothing is known of the peer.
///
/// Best is InfiniBand, then RoCE v2 with a routable IPv4 address, a routable IPv6 one or a link-local one, and
/// last RoCE v1. The error says of each port why it will not do.
pub fn choose(ports: &[Port], options: &VerbsOptions) -> Result<Choice, FabricError> {
    choose_toward(ports, options, &Preference::default())
}

/// Like [`choose`], but prefers what is likely to reach a particular peer.
pub(crate) fn choose_toward(
    ports: &[Port],
    options: &VerbsOptions,
    preference: &Preference,
) -> Result<Choice, FabricError> {
    settings::check(options)?;
    let candidates = ports.iter().flat_map(|port| {
        usable_gids(port, options).unwrap_or_default().into_iter().map(move |gid| (port, gid))
    });
    let best = candidates.min_by_key(|(port, gid)| {
        (
            preference.peer.is_some_and(|peer| peer.protocol() != gid.protocol()),
            preference.failed.iter().position(|failed| *failed == port.name()),
            // IP routes say nothing about InfiniBand, which is the better network where a host has both.
            gid.kind != GidKind::InfiniBand,
            preference.sources.iter().position(|source| *source == gid.address).unwrap_or(usize::MAX),
            rank(gid),
        )
    });
    if let Some((port, gid)) = best {
        let mtu = port.mtu.min(options.mtu.unwrap_or(u32::MAX));
        let partition_index = partition_index(port, options).map_err(FabricError::new)?;
        return Ok(Choice { port: port.clone(), gid, mtu, partition_index });
    }
    let reason = |port: &Port| Some(format!("{} {}", port.name(), usable_gids(port, options).err()?));
    Err(FabricError::new(match ports.iter().filter_map(reason).collect::<Vec<_>>().join("; ") {
        none if none.is_empty() => "this host has no RDMA device: load its driver, set up soft-RoCE with \
            scripts/setup-rxe, or use the shm or tcp fabric"
            .into(),
        reasons => format!("no RDMA port is usable: {reasons}. Mend that, or use the shm or tcp fabric"),
    }))
}

/// Why the port of an earlier choice can no longer serve as it did. A changed address is no fault, but a RoCE port
/// that is left with only its link-local address has one.
#[cfg(any(feature = "verbs", test))]
pub(crate) fn port_fault(ports: &[Port], options: &VerbsOptions, earlier: &Choice) -> Option<String> {
    let is_same = |port: &&Port| {
        port.device == earlier.port.device && (port.number == earlier.port.number || port.fault.is_some())
    };
    let fault = match ports.iter().find(is_same).map(|port| usable_gids(port, options)) {
        None => "has been removed".to_owned(),
        Some(Err(fault)) => fault,
        Some(Ok(gids)) if gids.iter().any(|gid| rank(gid) <= rank(&earlier.gid)) => return None,
        Some(Ok(_)) => format!("has lost its address {}", earlier.gid.address.to_canonical()),
    };
    Some(format!("the RDMA device {} {fault}", earlier.port.name()))
}

/// The GIDs of a port that `options` allow, or else the rest of a sentence that says why there are none.
fn usable_gids(port: &Port, options: &VerbsOptions) -> Result<Vec<Gid>, String> {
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
    partition_index(port, options)?;
    // An address handle has only a byte for the index.
    let is_allowed =
        |gid: &Gid| gid.index <= u8::MAX.into() && options.gid_index.is_none_or(|index| index == gid.index);
    let gids: Vec<_> = port.gids.iter().copied().filter(is_allowed).collect();
    match options.gid_index {
        _ if !gids.is_empty() => Ok(gids),
        None => Err("has no GID (give its interface an IP address)".into()),
        Some(index) => {
            let known: Vec<_> = port.gids.iter().map(|gid| gid.index).collect();
            Err(format!("has no GID at index {index}, only at {known:?}"))
        }
    }
}

/// Finds the requested partition in the port's table, whose order the subnet manager may change at any time.
fn partition_index(port: &Port, options: &VerbsOptions) -> Result<u16, String> {
    let Some(wanted) = options.partition_key else { return Ok(0) };
    let entries = (0..=u16::MAX).zip(&port.partition_keys);
    // The top bit of a key marks full membership, which is preferred: two limited members cannot talk.
    let found = entries.filter(|(_, key)| (**key ^ wanted) & settings::PARTITION_MASK == 0);
    found.max_by_key(|(_, key)| **key).map(|(index, _)| index).ok_or_else(|| {
        format!("is not in partition {wanted:#06x} (the subnet manager assigns partitions to ports)")
    })
}

/// Lower is better.
fn rank(gid: &Gid) -> u8 {
    match (gid.kind, gid.address.to_ipv4_mapped()) {
        (GidKind::InfiniBand, _) => 0,
        (GidKind::RoceV2, Some(ipv4)) if !ipv4.is_link_local() => 1,
        (GidKind::RoceV2, None) if !gid.address.is_unicast_link_local() => 2,
        (GidKind::RoceV2, _) => 3,
        (GidKind::RoceV1, _) => 4,
    }
}
