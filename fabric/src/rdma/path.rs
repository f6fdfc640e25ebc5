//! What two queue pairs tell each other, and the connection's settings that follow from it.

use serde::{Deserialize, Serialize};

use super::settings::MTUS;
use super::{Gid, GidKind};
use crate::{FabricError, handshake};

/// Queue pair numbers and packet sequence numbers have 24 bits.
pub const NUMBER_MAX: u32 = (1 << 24) - 1;

/// One end of a connection, as it describes itself to the other.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "WireEndpoint", into = "WireEndpoint")]
pub struct Endpoint {
    pub gid: Gid,
    pub lid: u16,
    pub mtu: u32,
    pub queue_pair: u32,
    /// The first packet sequence number. It is random, so that packets of an earlier connection are unlikely to fit.
    pub first_packet: u32,
    /// How many READs and atomics this end can have under way, as requester and as responder.
    pub reads_max: u8,
    /// Whether packets to and from this port need a global route header even within a subnet.
    pub requires_grh: bool,
    /// In an offer, that the client can read details after the answer. In an answer, that details follow.
    pub details: bool,
}

/// A GID's index fits a byte, and the peer has no use for it but to print it. Flags travel in the bits above that
/// byte, so a peer that does not know them ignores them, and sends none.
#[derive(Serialize, Deserialize)]
struct WireEndpoint {
    gid_and_flags: Gid,
    lid: u16,
    mtu: u32,
    queue_pair: u32,
    first_packet: u32,
    reads_max: u8,
}

const INDEX_MASK: u32 = 0xff;
const REQUIRES_GRH: u32 = 1 << 8;
const DETAILS: u32 = 1 << 9;

impl From<Endpoint> for WireEndpoint {
    fn from(end: Endpoint) -> Self {
        let Endpoint { gid, lid, mtu, queue_pair, first_packet, reads_max, requires_grh, details } = end;
        let flags = (u32::from(requires_grh) * REQUIRES_GRH) | (u32::from(details) * DETAILS);
        let gid_and_flags = Gid { index: gid.index | flags, ..gid };
        Self { gid_and_flags, lid, mtu, queue_pair, first_packet, reads_max }
    }
}

impl From<WireEndpoint> for Endpoint {
    fn from(wire: WireEndpoint) -> Self {
        let WireEndpoint { gid_and_flags, lid, mtu, queue_pair, first_packet, reads_max } = wire;
        let gid = Gid { index: gid_and_flags.index & INDEX_MASK, ..gid_and_flags };
        let [requires_grh, details] = [REQUIRES_GRH, DETAILS].map(|flag| gid_and_flags.index & flag != 0);
        Self { gid, lid, mtu, queue_pair, first_packet, reads_max, requires_grh, details }
    }
}

/// The settings that both ends of a connection must share.
#[derive(Debug, PartialEq)]
pub struct Path {
    pub mtu: u32,
    pub reads_max: u8,
    /// Whether packets carry a global route header and are addressed by GID, rather than by LID alone.
    pub global: bool,
}

/// Works out the path. The result is the same at both ends, so no further message is needed.
pub fn negotiate(ours: &Endpoint, theirs: &Endpoint) -> Result<Path, FabricError> {
    if !MTUS.contains(&theirs.mtu)
        || theirs.reads_max == 0
        || theirs.queue_pair.max(theirs.first_packet) > NUMBER_MAX
    {
        return Err(handshake::malformed());
    }
    if ours.gid.protocol() != theirs.gid.protocol() {
        return Err(FabricError::new(format!(
            "one end uses {} ({}) and the other {} ({}): choose a device and GID index of the same kind on both",
            ours.gid.protocol(),
            ours.gid.address,
            theirs.gid.protocol(),
            theirs.gid.address,
        )));
    }
    let subnet = |end: &Endpoint| end.gid.address.to_bits() >> 64;
    let by_lid = ours.gid.kind == GidKind::InfiniBand
        && ours.lid.min(theirs.lid) != 0
        && subnet(ours) == subnet(theirs)
        && !ours.requires_grh
        && !theirs.requires_grh;
    Ok(Path {
        mtu: ours.mtu.min(theirs.mtu),
        reads_max: ours.reads_max.min(theirs.reads_max),
        global: !by_lid,
    })
}
