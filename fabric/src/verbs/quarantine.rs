//! Keeps the numbers of fenced queue pairs from being given to new clients.
//!
//! A fenced client may go on sending, at once or whenever it wakes. If its queue pair were destroyed, the driver
//! could give the number to the next client, and only the packet sequence number would tell the two apart. So a
//! fenced queue pair is reset and kept. No time is safe to keep it for, since a client can be frozen for any time;
//! the bound is a count instead, and the oldest goes first.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::device::Device;
use super::queue_pair::QueuePair;
use crate::FabricError;

const KEPT_MAX: i32 = 1024;

pub(super) struct Quarantine {
    kept: Mutex<VecDeque<QueuePair>>,
    kept_max: usize,
}

impl Quarantine {
    /// Takes at most a quarter of the device's queue pairs.
    pub fn new(device: &Device) -> Self {
        let kept_max = (device.attributes.max_qp / 4).clamp(1, KEPT_MAX) as usize;
        Self { kept: Mutex::default(), kept_max }
    }

    /// `queue_pair` has been reset.
    pub fn keep(&self, queue_pair: QueuePair) {
        let mut kept = self.kept.lock();
        if kept.len() == self.kept_max {
            kept.pop_front();
        }
        kept.push_back(queue_pair);
    }

    /// Runs `allocate`. While that fails, gives up the older half of what is kept and tries again, since kept queue
    /// pairs count against the device's limits and the locked-memory limit.
    pub fn making_room<T>(
        &self,
        mut allocate: impl FnMut() -> Result<T, FabricError>,
    ) -> Result<T, FabricError> {
        loop {
            let error = match allocate() {
                Ok(allocated) => return Ok(allocated),
                Err(error) => error,
            };
            let mut kept = self.kept.lock();
            match kept.len().div_ceil(2) {
                0 => return Err(error),
                half => drop(kept.drain(..half)),
            }
        }
    }
}
