//! What two queue pairs tell each other, and the settings that follow from it.

use serde::{Deserialize, Serialize};

use super::choice::MTUS;
use super::{Gid, GidKind};
use crate::{FabricError, handshake};

/// Queue pair numbers and packet sequence numbers have 24 bits.
pub const NUMBER_MAX: u32 = (1 << 24) - 1;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Endpoint {
    pub gid: Gid,
    pub lid: u16,
    pub mtu: u32,
    pub queue_pair: u32,
    /// Random, so that a fenced client's late packets do not fit a later queue pair with the same number.
    pub first_packet: u32,
    /// How many READs and atomics this end can have under way, in either role.
    pub reads_max: u8,
}

#[derive(Debug, PartialEq)]
pub struct Path {
    pub mtu: u32,
    pub reads_max: u8,
    /// Whether packets are addressed by GID, and not by LID alone.
    pub global: bool,
}

/// Both ends come to the same result.
pub fn negotiate(ours: &Endpoint, theirs: &Endpoint) -> Result<Path, FabricError> {
    if !MTUS.contains(&theirs.mtu)
        || theirs.reads_max == 0
        || theirs.queue_pair.max(theirs.first_packet) > NUMBER_MAX
    {
        return Err(handshake::malformed());
    }
    if protocol(&ours.gid) != protocol(&theirs.gid) {
        return Err(FabricError::new(format!(
            "one end uses {} ({}) and the other {} ({}): choose a device and GID index of the same kind on both",
            protocol(&ours.gid),
            ours.gid.address,
            protocol(&theirs.gid),
            theirs.gid.address,
        )));
    }
    let subnet = |end: &Endpoint| end.gid.address.to_bits() >> 64;
    let local = ours.gid.kind == GidKind::InfiniBand
        && ours.lid.min(theirs.lid) != 0
        && subnet(ours) == subnet(theirs);
    Ok(Path {
        mtu: ours.mtu.min(theirs.mtu),
        reads_max: ours.reads_max.min(theirs.reads_max),
        global: !local,
    })
}

fn protocol(gid: &Gid) -> &'static str {
    match gid.kind {
        GidKind::InfiniBand => "InfiniBand",
        GidKind::RoceV1 => "RoCE v1",
        GidKind::RoceV2 if gid.address.to_ipv4_mapped().is_some() => "RoCE v2 over IPv4",
        GidKind::RoceV2 => "RoCE v2 over IPv6",
    }
}
