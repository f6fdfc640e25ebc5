//! The choice of a fabric, and its settings.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::FabricError;

/// How verbs reach a memory server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FabricKind {
    /// Shared memory, on one host.
    Shm,
    /// Any network. The server's CPU executes the verbs.
    Tcp,
    /// RDMA: InfiniBand, RoCE or soft-RoCE.
    Verbs,
}

impl FabricKind {
    fn name(self) -> &'static str {
        match self {
            Self::Shm => "shm",
            Self::Tcp => "tcp",
            Self::Verbs => "verbs",
        }
    }
}

impl fmt::Display for FabricKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for FabricKind {
    type Err = FabricError;

    fn from_str(text: &str) -> Result<Self, FabricError> {
        [Self::Shm, Self::Tcp, Self::Verbs]
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(text))
            .ok_or_else(|| FabricError::new(format!("there is no fabric {text:?}: use shm, tcp or verbs")))
    }
}

/// Overrides for what the `verbs` fabric otherwise chooses by query.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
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
    /// Where to listen for `tcp` clients. The system picks the port.
    pub bind: IpAddr,
    /// Used by `verbs` only.
    pub verbs: VerbsOptions,
}
