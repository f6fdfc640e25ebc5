//! How often the simulated hardware reorders, tears and delays things during normal operation. Crashes and
//! partitions are in `faults`.

use std::cell::Cell;

use super::clock::{MICRO, MILLI, Nanos};
use super::random;

/// The probabilities and delays of one run.
#[derive(Clone, Copy, Debug)]
pub struct FaultRates {
    /// The probability that the words of a READ or WRITE land in several fragments.
    pub tear: f32,
    /// The probability that other tasks and links run between two verbs.
    pub pause: f32,
    /// The probability that a verb overtakes an earlier one, where the ordering rules allow it.
    pub overtake: f32,
    /// The probability that a batch of WRITEs completes before its bytes are in the server's memory.
    pub late_write: f32,
    /// Whether such WRITEs of all links wait in one queue, as on one PCIe bus. Then only the server's CPU can
    /// miss them. Otherwise other clients' verbs can miss them too.
    pub links_share_write_order: bool,
    /// The probability that a runnable task is delayed, as if its thread were preempted.
    pub preempt: f32,
    /// The probability that a delay becomes a stall, far longer than usual.
    pub stall: f32,
    /// The longest stall, in nanoseconds.
    pub stall_max: Nanos,
    /// The typical time of a blocking disk job, in nanoseconds.
    pub disk: Nanos,
}

thread_local!(static CURRENT: Cell<FaultRates> = const { Cell::new(FaultRates::NONE) });

impl FaultRates {
    /// Ideal hardware: nothing is torn, reordered or stalled.
    pub const NONE: Self = Self {
        tear: 0.0,
        pause: 0.0,
        overtake: 0.0,
        late_write: 0.0,
        links_share_write_order: false,
        preempt: 0.0,
        stall: 0.0,
        stall_max: MILLI,
        disk: 40 * MICRO,
    };

    pub(crate) fn current() -> Self {
        CURRENT.get()
    }

    pub(crate) fn apply(self) {
        CURRENT.set(self);
    }
}

/// A random delay of about `usual`, to which a stall is sometimes added.
pub fn delay(usual: Nanos) -> Nanos {
    let FaultRates { stall, stall_max, .. } = FaultRates::current();
    random::number(usual / 4..=2 * usual)
        + if random::chance(stall) { random::log_uniform(stall_max) } else { 0 }
}
