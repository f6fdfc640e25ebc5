//! The choice of a fabric, and its settings.

use std::net::SocketAddr;

pub use farleaf_common::FabricKind;

/// Overrides for what the `verbs` fabric otherwise chooses by query.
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
    /// Where to listen for `tcp` clients. With port 0 the system picks one.
    pub bind: SocketAddr,
    /// Used by `verbs` only.
    pub verbs: VerbsOptions,
}
