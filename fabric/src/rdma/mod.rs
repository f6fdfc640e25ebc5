//! What this host offers for RDMA, and which of it the `verbs` fabric would use.
//!
//! Only [`ports`] touches a device. The choices are pure functions of what it found, so they are tested against
//! hardware that no test machine has.

mod choice;
mod memlock;
#[cfg(any(feature = "verbs", test))]
pub(crate) mod path;
#[cfg(test)]
mod tests;

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

pub use choice::{Choice, choose};
pub use memlock::LockedMemory;

use crate::FabricError;

/// Every port of every RDMA device. Fails if there is no device, or no way to use one.
pub fn ports() -> Result<Vec<Port>, FabricError> {
    crate::verbs::ports()
}

/// One port of a device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// The device's name.
    pub device: String,
    /// Counted from 1, or 0 if the device could not be queried.
    pub number: u8,
    /// Why the device could not be opened or queried.
    pub fault: Option<String>,
    /// Whether the link is up and configured.
    pub active: bool,
    /// Whether the device has 8-byte CAS and FAA.
    pub atomics: bool,
    /// The active MTU in bytes.
    pub mtu: u32,
    /// The InfiniBand local identifier, or 0.
    pub lid: u16,
    /// The entries of the GID table that are in use.
    pub gids: Vec<Gid>,
}

/// An address of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gid {
    /// Its place in the port's table.
    pub index: u32,
    /// How packets from it are framed.
    pub kind: GidKind,
    /// The 128 bits. RoCE v2 writes an IPv4 address as `::ffff:a.b.c.d`.
    pub address: Ipv6Addr,
}

/// The protocol of a [`Gid`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GidKind {
    /// Native InfiniBand.
    InfiniBand,
    /// Ethernet frames, which do not cross routers.
    RoceV1,
    /// UDP.
    RoceV2,
}
