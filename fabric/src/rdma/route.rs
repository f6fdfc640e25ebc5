//! Asks the kernel's routing table which local address reaches a peer.
//!
//! A RoCE v2 GID is an IP address of the port's interface, so that address also names the device and the GID.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use super::{Gid, GidKind};

const ROCE_V2_PORT: u16 = 4791;

/// An IP address in the form that it has in a GID table.
pub(crate) fn as_gid_address(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// The source address of the route to `peer`, if there is a route.
pub(crate) fn source_toward(peer: IpAddr) -> Option<Ipv6Addr> {
    let peer = peer.to_canonical();
    let any = if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    // Connecting a UDP socket looks up the route, and sends nothing.
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((peer, ROCE_V2_PORT)).ok()?;
    Some(as_gid_address(socket.local_addr().ok()?.ip()))
}

/// The address to look up for a peer's GID. Other kinds than RoCE v2 are not IP addresses, and a link-local
/// address is on every interface's network.
pub(crate) fn routable(gid: &Gid) -> Option<IpAddr> {
    (gid.kind == GidKind::RoceV2 && !gid.address.is_unicast_link_local()).then(|| gid.address.to_canonical())
}
