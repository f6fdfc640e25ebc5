//! The bound on every retry loop.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use crate::{Error, ErrorKind, Result, Runtime};

const PAUSE_MAX: Duration = Duration::from_millis(32);

/// A call's allowance of time for waiting and retrying, with its backoff.
///
/// The clock starts at the first wait, so a call that meets no trouble never reads it.
#[derive(Debug)]
pub struct Deadline {
    allowance: Duration,
    /// Nanoseconds by the runtime's clock, or 0 before the first wait.
    end: AtomicU64,
    pauses: AtomicU32,
}

impl Deadline {
    /// A deadline `allowance` after the first wait.
    pub fn new(allowance: Duration) -> Self {
        Self { allowance, end: AtomicU64::new(0), pauses: AtomicU32::new(0) }
    }

    /// The time that is left.
    pub fn remaining(&self, runtime: &dyn Runtime) -> Duration {
        let now = runtime.now();
        if self.end.load(Relaxed) == 0 {
            self.end.store(
                u64::try_from(now.saturating_add(self.allowance).as_nanos()).unwrap_or(u64::MAX),
                Relaxed,
            );
        }
        Duration::from_nanos(self.end.load(Relaxed)).saturating_sub(now)
    }

    /// Gives a long call a fresh allowance, after a step that made progress.
    pub fn renew(&self) {
        self.end.store(0, Relaxed);
        self.pauses.store(0, Relaxed);
    }

    /// Waits a little longer than last time. False if the time is up.
    pub async fn pause(&self, runtime: &dyn Runtime) -> bool {
        let remaining = self.remaining(runtime);
        if remaining.is_zero() {
            return false;
        }
        // Doubling at every other pause keeps a lock that is held for microseconds off the timers.
        let doublings = (self.pauses.fetch_add(1, Relaxed) / 2).min(20);
        let ceiling = Duration::from_micros(1 << doublings).min(PAUSE_MAX);
        let pause = ceiling / 2 + Duration::from_nanos(runtime.jitter() % (ceiling.as_nanos() as u64 / 2));
        runtime.sleep(pause.min(remaining)).await;
        true
    }

    /// Pauses if `error` may pass and there is time left, and otherwise returns it.
    pub async fn back_off(&self, runtime: &dyn Runtime, error: Error) -> Result<()> {
        if error.kind() == ErrorKind::Unavailable && self.pause(runtime).await { Ok(()) } else { Err(error) }
    }
}
