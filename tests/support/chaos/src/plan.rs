//! The settings of a chaos run.

use std::path::PathBuf;
use std::time::Duration;

use farleaf::{Durability, FabricKind};

/// When the faults stop.
#[derive(Clone, Copy, Debug)]
pub enum Length {
    /// After this long.
    Time(Duration),
    /// After this many faults. Every kind is among the first 16, or among the first 8 if there are only kills.
    Faults(usize),
}

/// The settings of a run.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The `farleaf` binary.
    pub farleaf: PathBuf,
    /// The arguments with which this very program calls [`work_if_asked`](crate::work_if_asked).
    pub worker_arguments: Vec<String>,
    /// The cluster's fabric.
    pub fabric: FabricKind,
    /// `sync` or `buffered`.
    pub durability: Durability,
    /// Decides the faults and the operations, but not how they interleave.
    pub seed: u64,
    /// When the faults stop.
    pub length: Length,
    /// How many client processes make load.
    pub workers: usize,
    /// Whether nodes hold only a handful of entries.
    pub tiny_nodes: bool,
    /// Whether to leave out freezes and partitions, which take a lease each.
    pub only_kills: bool,
    /// Whether to lose data on purpose, by making the servers' last restart from an old copy of their folders. The
    /// run must then fail, which shows that its checks can.
    pub roll_back: bool,
}

impl Plan {
    /// Four workers on tiny nodes in `sync` mode, with every kind of fault.
    pub fn new(farleaf: impl Into<PathBuf>, fabric: FabricKind, length: Length) -> Self {
        Self {
            farleaf: farleaf.into(),
            worker_arguments: Vec::new(),
            fabric,
            durability: Durability::Sync,
            seed: fastrand::u64(..1_000_000),
            length,
            workers: 4,
            tiny_nodes: true,
            only_kills: false,
            roll_back: false,
        }
    }

    /// The lease is short, so that many freezes outlast it. `verbs` runs in an emulated guest, which needs a
    /// longer one.
    pub(crate) fn lease(&self) -> Duration {
        Duration::from_secs(if self.fabric == FabricKind::Verbs { 5 } else { 2 })
    }

    /// The minimum time between two calls of a thread. It bounds the size of the history, however long the run is.
    pub(crate) fn pace(&self) -> Duration {
        let seconds = if let Length::Time(time) = self.length { time } else { Duration::ZERO };
        (seconds * self.workers as u32 / 1_200_000).max(Duration::from_millis(2))
    }
}
