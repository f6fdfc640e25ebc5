//! One memory server's own settings.

use std::time::Duration;

use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{CLIENT_SLOTS_MAX, Geometry, REGION_BYTES, REGIONS_MAX, ServerMap};

/// One memory server's own settings. The cluster's come from the coordinator.
#[derive(Clone, Debug)]
pub struct Options {
    /// The coordinator's address.
    pub coordinator: String,
    /// The address at which clients reach this server.
    pub advertise: String,
    /// Memory for data, rounded down to whole regions. Log rings and lock words need memory in addition to this.
    pub memory_bytes: u64,
    /// How many clients can be connected at once.
    pub clients_max: usize,
    /// The size of each client's log ring.
    pub ring_bytes: u64,
    /// How much log the disk may hold. A checkpoint starts at half, and writers wait at all of it.
    pub wal_budget_bytes: u64,
    /// How long the log may go without a checkpoint.
    pub checkpoint_age: Duration,
    /// How much memory may be kept for snapshots before the oldest is closed. By default a quarter of
    /// `memory_bytes`.
    pub snapshot_budget_bytes: Option<u64>,
}

impl Options {
    /// The defaults, for a server with 1 GiB.
    pub fn new(coordinator: impl Into<String>, advertise: impl Into<String>) -> Self {
        Self {
            coordinator: coordinator.into(),
            advertise: advertise.into(),
            memory_bytes: 1 << 30,
            clients_max: 256,
            ring_bytes: 4 << 20,
            wal_budget_bytes: 512 << 20,
            checkpoint_age: Duration::from_secs(60),
            snapshot_budget_bytes: None,
        }
    }

    /// The memory map that these options give, if they can work with nodes of this size.
    pub fn map(&self, geometry: &Geometry) -> Result<ServerMap> {
        let regions = self.memory_bytes / REGION_BYTES;
        let ring_min = (2 * geometry.record_bytes_max() as u64).next_power_of_two();
        let problem = if !(1..=u64::from(REGIONS_MAX)).contains(&regions) {
            format!("--memory must be between 16MiB and 1TiB, not {} bytes", self.memory_bytes)
        } else if !(1..=CLIENT_SLOTS_MAX).contains(&self.clients_max) {
            format!("--max-clients must be between 1 and {CLIENT_SLOTS_MAX}, not {}", self.clients_max)
        } else if !self.ring_bytes.is_power_of_two() || !(ring_min..=REGION_BYTES).contains(&self.ring_bytes)
        {
            format!(
                "--ring must be a power of two from {ring_min} bytes to 16MiB, not {} bytes",
                self.ring_bytes
            )
        } else if self.wal_budget_bytes < 1024 {
            format!("--wal-budget must be at least 1KiB, not {} bytes", self.wal_budget_bytes)
        } else {
            return Ok(ServerMap {
                data_regions: regions as u32,
                client_slots: self.clients_max as u16,
                ring_bytes: self.ring_bytes,
            });
        };
        Err(ErrorKind::InvalidInput.because(problem))
    }
}
