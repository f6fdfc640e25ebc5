//! The choice of a fabric, and its settings.

use std::net::SocketAddr;
use std::time::Duration;

pub use farleaf_common::FabricKind;

/// Settings of the `verbs` fabric. It chooses the device, port, GID and MTU itself unless they are given here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerbsOptions {
    /// The device, such as `mlx5_0`.
    pub device: Option<String>,
    /// Its port, counted from 1.
    pub port: Option<u8>,
    /// The entry of that port's GID table.
    pub gid_index: Option<u32>,
    /// The largest MTU to use: 256, 512, 1024, 2048 or 4096.
    pub mtu: Option<u32>,
    /// The traffic class of packets that have a global route header. On RoCE v2 it is the IP header's type of
    /// service, so DSCP 26 is 104. The default is 0.
    pub traffic_class: Option<u8>,
    /// The service level, from 0 to 15. It selects the virtual lane on InfiniBand, and the priority in a VLAN tag
    /// on RoCE. The default is 0.
    pub service_level: Option<u8>,
    /// The key of the InfiniBand partition to use, with or without its membership bit. The default is the first
    /// entry of the port's table.
    pub partition_key: Option<u16>,
    /// How long the NIC waits for an acknowledgement before it sends a packet again, which it does seven times. It
    /// is rounded up to 4.096 µs times a power of two. The default is about 0.5 s.
    pub ack_timeout: Option<Duration>,
}

/// The settings of a [`Host`](crate::Host).
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// The fabric. A `shm` host admits `tcp` clients too.
    pub kind: FabricKind,
    /// The size of the memory, in regions.
    pub regions: usize,
    /// Unique to this server on its machine, and the same after a restart.
    pub name: String,
    /// Where to listen for `tcp` clients. With port 0 the system picks one. A `verbs` host listens nowhere, and
    /// prefers the device that has this IP address.
    pub bind: SocketAddr,
    /// Used by `verbs` only.
    pub verbs: VerbsOptions,
}
