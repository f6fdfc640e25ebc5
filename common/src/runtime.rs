//! Time, tasks, randomness and control connections, as a trait that the simulator can implement too.
//!
//! Apart from remote memory and files, protocol logic reaches the outside world only through [`Runtime`].

use std::pin::{Pin, pin};
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{mpsc, oneshot};

use crate::Result;

/// A future that can be stored or spawned.
pub type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// An authenticated control connection: frames in order, until either end drops it.
#[derive(Debug)]
pub struct Channel {
    /// Frames to the peer.
    pub outgoing: mpsc::UnboundedSender<Vec<u8>>,
    /// Frames from the peer.
    pub incoming: mpsc::Receiver<Vec<u8>>,
}

/// One process's clock, tasks, randomness and sockets. Its futures run on any executor.
pub trait Runtime: Send + Sync {
    /// Monotonic time since some moment in the past.
    fn now(&self) -> Duration;
    /// Milliseconds since 1970, by this host's clock.
    fn wall_ms(&self) -> u64;
    /// The time since 1970 by the same clock, as finely as that tells it.
    fn wall_time(&self) -> Duration {
        Duration::from_millis(self.wall_ms())
    }
    /// Waits for at least `duration`.
    fn sleep(&self, duration: Duration) -> BoxFuture<()>;
    /// Runs a task in the background.
    fn spawn_boxed(&self, task: BoxFuture<()>);
    /// Runs a job on a thread where it may block.
    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>);
    /// Like [`Self::spawn_blocking`], for a long job that should get a smaller share of a busy CPU.
    fn spawn_low_priority(&self, job: Box<dyn FnOnce() + Send>) {
        self.spawn_blocking(job);
    }
    /// A number that nobody can predict.
    fn random(&self) -> u64;
    /// A cheap random number, for spreading retries.
    fn jitter(&self) -> u64;
    /// This process's id.
    fn pid(&self) -> u32;
    /// Opens a control connection. It fails rather than hang.
    fn connect(&self, address: &str) -> BoxFuture<Result<Channel>>;
}

impl dyn Runtime {
    /// Runs a task in the background.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task));
    }

    /// Starts `job` on a thread where it may block. The future gives its result.
    pub fn unblock<T, F>(&self, job: F) -> impl Future<Output = T> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (job, outcome) = with_outcome(job);
        self.spawn_blocking(job);
        outcome
    }

    /// Like `unblock`, through [`Runtime::spawn_low_priority`].
    pub fn unblock_low_priority<T, F>(&self, job: F) -> impl Future<Output = T> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (job, outcome) = with_outcome(job);
        self.spawn_low_priority(job);
        outcome
    }

    /// The output of `future`, or `None` if `limit` passes first.
    pub async fn within<T>(&self, limit: Duration, future: impl Future<Output = T>) -> Option<T> {
        match select(pin!(future), self.sleep(limit)).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }
}

fn with_outcome<T, F>(job: F) -> (Box<dyn FnOnce() + Send>, impl Future<Output = T> + Send)
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let (sender, receiver) = oneshot::channel();
    (Box::new(move || drop(sender.send(job()))), async {
        receiver.await.expect("a blocking job does not panic")
    })
}
