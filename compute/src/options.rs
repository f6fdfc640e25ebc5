//! A client's own settings. The cluster's come from the coordinator.

use std::time::Duration;

use farleaf_common::{FabricKind, Token};
use farleaf_fabric::VerbsOptions;

/// How to connect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The coordinator's address, as `host:port`.
    pub coordinator: String,
    /// The cluster's secret.
    pub token: Token,
    /// Another fabric than the cluster's. Servers that serve `shm` serve `tcp` too.
    pub fabric: Option<FabricKind>,
    /// The RDMA device, port, GID, traffic class and the like.
    pub verbs: VerbsOptions,
    /// The most memory for cached inner nodes and leaf directories. Zero works, slowly.
    pub cache_bytes: usize,
    /// How long a call may wait and retry before it fails.
    pub timeout: Duration,
    /// Whether this client helps to find memory that dead clients leaked, and expired keys. Short-lived ones should not.
    pub sweeps: bool,
    /// Whether plain puts that one thread has in flight share batches on `shm`, and a scan reads leaves ahead,
    /// as on other fabrics. That saves round trips and log records, but there it takes more time than it saves.
    pub gathers_on_shm: bool,
}

impl Options {
    /// Where `farleaf dev` puts its coordinator.
    pub const DEFAULT_COORDINATOR: &str = "127.0.0.1:7470";

    /// The defaults: a cache of up to 256 MiB, a timeout of 10 s and no token.
    pub fn new(coordinator: impl Into<String>) -> Self {
        Self {
            coordinator: coordinator.into(),
            token: Token::default(),
            fabric: None,
            verbs: VerbsOptions::default(),
            cache_bytes: 256 << 20,
            timeout: Duration::from_secs(10),
            sweeps: true,
            gathers_on_shm: true,
        }
    }
}

impl<T: Into<String>> From<T> for Options {
    fn from(coordinator: T) -> Self {
        Self::new(coordinator)
    }
}
