//! Virtual time. It advances only when no task can run, and then jumps to the next timer.

use std::cell::Cell;

/// A moment or a span, in nanoseconds.
pub type Nanos = u64;

pub const MICRO: Nanos = 1_000;
pub const MILLI: Nanos = 1_000_000;

thread_local! {
    static NOW: Cell<Nanos> = const { Cell::new(0) };
    static LAST_TICK: Cell<Nanos> = const { Cell::new(0) };
}

pub fn reset() {
    NOW.set(0);
    LAST_TICK.set(0);
}

pub fn now() -> Nanos {
    NOW.get()
}

pub(super) fn advance_to(moment: Nanos) {
    NOW.set(moment);
}

/// A timestamp for the history. It is the current time, raised if necessary to be later than every earlier
/// timestamp, so that events at the same virtual time keep their true order.
pub fn tick() -> Nanos {
    LAST_TICK.set(now().max(LAST_TICK.get() + 1));
    LAST_TICK.get()
}
