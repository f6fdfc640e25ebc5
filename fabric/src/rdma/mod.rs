//! What this host offers for RDMA, and which of it the `verbs` fabric would use.
//!
//! Only [`ports`] touches a device. Every decision is a pure function of what a query found, so the decisions can be
//! tested for hardware that no test machine has.

pub(crate) mod choice;
#[cfg(any(feature = "verbs", test))]
pub(crate) mod history;
#[cfg(any(feature = "verbs", test))]
pub(crate) mod limits;
mod memlock;
#[cfg(any(feature = "verbs", test))]
pub(crate) mod path;
#[cfg(any(feature = "verbs", test))]
pub(crate) mod route;
pub(crate) mod settings;
#[cfg(test)]
mod tests;

use std::fmt;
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
    /// The IEEE identifier of the device's maker.
    pub vendor: u32,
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
    /// Whether every packet needs a global route header, as on a virtual function that shares its LID.
    pub requires_grh: bool,
    /// The entries of the GID table that are in use.
    pub gids: Vec<Gid>,
    /// The partition table, with 0 for an empty entry.
    pub partition_keys: Vec<u16>,
}

impl Port {
    /// Stands for a device whose ports are unknown.
    pub fn faulty(device: &str, fault: String) -> Self {
        Self { device: device.to_owned(), fault: Some(fault), ..Self::default() }
    }

    /// For example `mlx5_0 port 1`, or only the device's name if its ports are unknown.
    pub fn name(&self) -> String {
        match self.number {
            0 => self.device.clone(),
            number => format!("{} port {number}", self.device),
        }
    }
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

impl Gid {
    /// Two GIDs can talk only if this is the same for both.
    pub(crate) fn protocol(&self) -> &'static str {
        match self.kind {
            GidKind::InfiniBand => "InfiniBand",
            GidKind::RoceV1 => "RoCE v1",
            GidKind::RoceV2 if self.address.to_ipv4_mapped().is_some() => "RoCE v2 over IPv4",
            GidKind::RoceV2 => "RoCE v2 over IPv6",
        }
    }
}

impl fmt::Display for Gid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GID {}, {}", self.index, self.address.to_canonical())
    }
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
