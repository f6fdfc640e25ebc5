//! The product's `Runtime` trait for one simulated process: its clocks, tasks, random numbers and connections.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::{BoxFuture, Channel, Result, Runtime};

use crate::network;
use crate::world::clock::{self, MILLI, Nanos};
use crate::world::fault_rates::{FaultRates, delay};
use crate::world::process::Process;
use crate::world::{executor, random};

/// The true time at the start of every run, in milliseconds since 1970.
const START_MS: u64 = 1_800_000_000_000;

/// The wall clock of one process.
#[derive(Clone, Copy)]
pub struct WallClock {
    /// What it shows at the start of the run, in milliseconds since 1970.
    start_ms: u64,
    /// How fast it runs, where 100 is true time. The process's monotonic clock runs at the same speed.
    speed_percent: u64,
}

impl WallClock {
    /// A clock that starts up to `skew` off. With any skew it also runs up to a fifth fast or slow.
    pub fn with_skew(skew: Nanos) -> Self {
        Self {
            start_ms: START_MS - skew / MILLI + random::number(..=2 * skew / MILLI),
            speed_percent: if skew > 0 { random::number(80..=120) } else { 100 },
        }
    }

    /// What it shows at a moment of virtual time.
    pub fn ms_at(self, moment: Nanos) -> u64 {
        self.start_ms + self.elapsed_at(moment) / MILLI
    }

    /// The first moment of virtual time at which it shows `ms`.
    pub fn moment_of(self, ms: u64) -> Nanos {
        ((ms - self.start_ms) * MILLI * 100).div_ceil(self.speed_percent)
    }

    fn elapsed_at(self, moment: Nanos) -> Nanos {
        moment * self.speed_percent / 100
    }
}

struct Simulated {
    process: Process,
    wall_clock: WallClock,
    /// What the monotonic clock shows at the start of the run.
    boot: Nanos,
}

/// The runtime of `process`.
pub fn of(process: Process, wall_clock: WallClock) -> Arc<dyn Runtime> {
    Arc::new(Simulated { process, wall_clock, boot: random::number(..1000 * MILLI) })
}

impl Runtime for Simulated {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.boot + self.wall_clock.elapsed_at(clock::now()))
    }

    fn wall_ms(&self) -> u64 {
        self.wall_clock.ms_at(clock::now())
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<()> {
        let span = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        Box::pin(executor::sleep(span.saturating_mul(100) / self.wall_clock.speed_percent + 2))
    }

    fn spawn_boxed(&self, task: BoxFuture<()>) {
        executor::spawn_boxed(self.process, task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        executor::spawn(self.process, async {
            executor::sleep(delay(FaultRates::current().disk)).await;
            job();
        });
    }

    fn random(&self) -> u64 {
        random::number(..)
    }

    fn jitter(&self) -> u64 {
        random::number(..)
    }

    fn pid(&self) -> u32 {
        self.process.0
    }

    fn connect(&self, address: &str) -> BoxFuture<Result<Channel>> {
        Box::pin(network::connect(self.process, address.to_owned()))
    }
}
