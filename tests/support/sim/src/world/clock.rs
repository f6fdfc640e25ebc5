//! Virtual time. It moves only when no task can run.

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

/// About now, but later than every tick before it, so that a history has the true order of its events.
pub fn tick() -> Nanos {
    LAST_TICK.set(now().max(LAST_TICK.get() + 1));
    LAST_TICK.get()
}
