//! What all the processes of a cluster must agree on.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use farleaf_layout::{Geometry, SERVERS_MAX};
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Result};

/// Implements `Display` and `FromStr` with the names that flags and messages use.
macro_rules! named {
    ($type:ty, $what:literal, $($variant:ident => $name:literal),+) => {
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $name),+ })
            }
        }

        impl FromStr for $type {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                match text {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(ErrorKind::InvalidInput.because(format_args!(
                        "{text:?} is not a {}; use one of {}", $what, [$($name),+].join(", ")
                    ))),
                }
            }
        }
    };
}

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Durability {
    /// Once it is on disk. Reads, too, return only what is on disk.
    #[default]
    Sync,
    /// Once it is in memory. It reaches the disk within a flush interval.
    Buffered,
    /// Once it is in memory. There is no disk.
    None,
}

named!(Durability, "durability mode", Sync => "sync", Buffered => "buffered", None => "none");

/// How clients reach the memory of servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FabricKind {
    /// Shared memory on one host.
    #[default]
    Shm,
    /// Any network; the memory server executes the verbs.
    Tcp,
    /// InfiniBand, RoCE or soft-RoCE.
    Verbs,
}

named!(FabricKind, "fabric", Shm => "shm", Tcp => "tcp", Verbs => "verbs");

/// A cluster's settings. The coordinator has them, and tells everybody else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// How many memory servers must have joined before a new cluster serves.
    pub founders: usize,
    /// How clients reach memory.
    pub fabric: FabricKind,
    /// When writes are acknowledged.
    pub durability: Durability,
    /// How long a silent client can keep others from its locks.
    pub lease: Duration,
    /// How often a memory server syncs its log when nobody waits for it.
    pub flush_interval: Duration,
    /// The sizes of nodes. They cannot change once the cluster exists.
    pub geometry: Geometry,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            founders: 1,
            fabric: FabricKind::default(),
            durability: Durability::default(),
            lease: Duration::from_secs(5),
            flush_interval: Duration::from_millis(10),
            geometry: Geometry::STANDARD,
        }
    }
}

impl Settings {
    /// Refuses settings that cannot work.
    pub fn validate(&self) -> Result<()> {
        let problem = if !(1..=SERVERS_MAX).contains(&self.founders) {
            format!("a cluster has 1 to {SERVERS_MAX} memory servers, not {}", self.founders)
        } else if !(Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&self.lease) {
            format!("the lease must be between 10ms and 1h, not {:?}", self.lease)
        } else if !(Duration::from_millis(1)..=Duration::from_secs(60)).contains(&self.flush_interval) {
            format!("the flush interval must be between 1ms and 60s, not {:?}", self.flush_interval)
        } else if !self.geometry.is_sound() {
            format!("nodes cannot hold the entries that {:?} allows", self.geometry)
        } else {
            return Ok(());
        };
        Err(ErrorKind::InvalidInput.because(problem))
    }

    /// How often a client tells a memory server that it is alive.
    pub fn heartbeat_interval(&self) -> Duration {
        self.lease / 10
    }

    /// How long a peer may be silent before its session is ended. The rest of the lease is for fencing it and freeing its locks.
    pub fn silence_max(&self) -> Duration {
        self.lease * 8 / 10
    }
}
