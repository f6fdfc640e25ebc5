//! Staying awake between requests that come close together.
//!
//! A sender pays for waking a thread that sleeps, which in a virtual machine is a tenth of what a request costs it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::Notify;

/// How long the sockets are polled after the last request.
const LINGER: Duration = Duration::from_micros(30);
/// After a longer sleep than this, the next request is not expected soon.
const NAP_MAX: Duration = Duration::from_micros(100);

/// Runs until it is dropped. `arrivals` is to be notified after each read from a socket.
pub async fn linger(arrivals: Arc<Notify>) {
    loop {
        let asleep = Instant::now();
        arrivals.notified().await;
        let mut last = Instant::now();
        let is_busy = last - asleep < NAP_MAX;
        while is_busy && last.elapsed() < LINGER {
            // Tokio looks at the sockets before it comes back to a task that has yielded.
            tokio::task::yield_now().await;
            match arrivals.notified().now_or_never() {
                Some(()) => last = Instant::now(),
                None => std::thread::yield_now(),
            }
        }
    }
}
