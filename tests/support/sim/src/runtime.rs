//! What the shipping code sees of its process.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::{BoxFuture, Channel, Result, Runtime};

use crate::network;
use crate::world::clock::{self, MILLI, Nanos};
use crate::world::process::Process;
use crate::world::weather::{Weather, delay};
use crate::world::{dice, executor};

/// The true time at the start of every run, in milliseconds since 1970.
const START_MS: u64 = 1_800_000_000_000;

struct Simulated {
    process: Process,
    /// How many nanoseconds its clock counts in a hundred.
    speed: u64,
    boot: Nanos,
    wall_start_ms: u64,
}

/// A runtime whose wall clock is up to `skew` off. With any skew its clocks also run up to a fifth off speed.
pub fn of(process: Process, skew: Nanos) -> Arc<dyn Runtime> {
    Arc::new(Simulated {
        process,
        speed: if skew > 0 { dice::number(80..=120) } else { 100 },
        boot: dice::number(..1000 * MILLI),
        wall_start_ms: START_MS - skew / MILLI + dice::number(..=2 * skew / MILLI),
    })
}

impl Simulated {
    fn elapsed(&self) -> Nanos {
        clock::now() * self.speed / 100
    }
}

impl Runtime for Simulated {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.boot + self.elapsed())
    }

    fn wall_ms(&self) -> u64 {
        self.wall_start_ms + self.elapsed() / MILLI
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<()> {
        let span = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        Box::pin(executor::sleep(span.saturating_mul(100) / self.speed + 2))
    }

    fn spawn_boxed(&self, task: BoxFuture<()>) {
        executor::spawn_boxed(self.process, task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        executor::spawn(self.process, async {
            executor::sleep(delay(Weather::now().disk)).await;
            job();
        });
    }

    fn random(&self) -> u64 {
        dice::number(..)
    }

    fn jitter(&self) -> u64 {
        dice::number(..)
    }

    fn pid(&self) -> u32 {
        self.process.0
    }

    fn connect(&self, address: &str) -> BoxFuture<Result<Channel>> {
        Box::pin(network::connect(self.process, address.to_owned()))
    }
}
