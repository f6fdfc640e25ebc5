//! How rough the hardware is, apart from faults.

use std::cell::Cell;

use super::clock::{MICRO, MILLI, Nanos};
use super::dice;

/// The odds and delays of one run.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// That the words of a READ or WRITE land in pieces.
    pub tear: f32,
    /// That others get their turn between two pieces.
    pub pause: f32,
    /// That a verb overtakes an earlier one, where it may.
    pub overtake: f32,
    /// That a batch of WRITEs completes before its bytes are in the server's memory.
    pub late_write: f32,
    /// Whether such WRITEs of all links wait in one queue, as on one PCIe bus. Then only the server's CPU can
    /// miss them. Otherwise other clients' verbs can miss them too.
    pub links_share_write_order: bool,
    /// That a task which could run has to wait.
    pub preempt: f32,
    /// That a delay is far longer than usual.
    pub stall: f32,
    /// The longest such delay, in nanoseconds.
    pub stall_max: Nanos,
    /// About how long a disk takes, in nanoseconds.
    pub disk: Nanos,
}

thread_local!(static WEATHER: Cell<Weather> = const { Cell::new(Weather::FAIR) });

impl Weather {
    /// Nothing out of order, and nothing late.
    pub const FAIR: Self = Self {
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

    pub(crate) fn now() -> Self {
        WEATHER.get()
    }

    pub(crate) fn begin(self) {
        WEATHER.set(self);
    }
}

/// About `usual`, and now and then a stall.
pub fn delay(usual: Nanos) -> Nanos {
    let Weather { stall, stall_max, .. } = Weather::now();
    dice::number(usual / 4..=2 * usual) + if dice::chance(stall) { dice::spread(stall_max) } else { 0 }
}
