//! A time limit with exponential backoff, for every loop that waits or retries.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use crate::{Error, ErrorKind, Result, Runtime};

const PAUSE_MAX: Duration = Duration::from_millis(32);

/// How long a call may wait and retry, and how long its next pause is.
///
/// The time starts at the first wait, so a call that never waits does not read the clock.
#[derive(Debug)]
pub struct Deadline {
    allowance: Duration,
    /// When the time is up, in nanoseconds by the runtime's clock. It is 0 before the first wait.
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

    /// Starts the time and the backoff anew. A long call does this after each step that made progress.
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
        // The pause doubles only every other time. Most locks are held for microseconds, and so their waiters
        // get several short pauses before one that needs a timer.
        let doublings = (self.pauses.fetch_add(1, Relaxed) / 2).min(20);
        let ceiling = Duration::from_micros(1 << doublings).min(PAUSE_MAX);
        let pause = ceiling / 2 + Duration::from_nanos(runtime.jitter() % (ceiling.as_nanos() as u64 / 2));
        runtime.sleep(pause.min(remaining)).await;
        true
    }

    /// Pauses before a retry if `error` is [`ErrorKind::Unavailable`] and there is time left. Otherwise it
    /// returns the error.
    pub async fn back_off(&self, runtime: &dyn Runtime, error: Error) -> Result<()> {
        if error.kind() == ErrorKind::Unavailable && self.pause(runtime).await { Ok(()) } else { Err(error) }
    }
}
