//! Staying awake between requests that come close together.
//!
//! A sender pays for waking a thread that sleeps, which in a virtual machine is a tenth of what a request costs it.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::Notify;

/// How long the sockets are polled after the last request.
const LINGER: Duration = Duration::from_micros(30);
/// After a longer sleep than this, the next request is not expected soon.
const NAP_MAX: Duration = Duration::from_micros(100);
/// A thread that keeps the core for this long is no passer-by. Only a sleeper can take a core back from it at once.
const TURN_MAX: Duration = Duration::from_micros(500);
/// How long not to poll after meeting such a thread.
const RESPITE: Duration = Duration::from_millis(200);

/// Runs until it is dropped. `arrivals` is to be notified after each read from a socket.
pub async fn linger(arrivals: Arc<Notify>) {
    loop {
        let asleep = Instant::now();
        arrivals.notified().await;
        if asleep.elapsed() < NAP_MAX && poll(&arrivals).await.is_break() {
            tokio::time::sleep(RESPITE).await;
        }
    }
}

/// Keeps this thread awake until requests stop coming, or breaks if other work needs its core.
async fn poll(arrivals: &Notify) -> ControlFlow<()> {
    let mut last = Instant::now();
    while last.elapsed() < LINGER {
        // Tokio looks at the sockets before it comes back to a task that has yielded.
        tokio::task::yield_now().await;
        let now = Instant::now();
        if arrivals.notified().now_or_never().is_some() {
            last = now;
            continue;
        }
        std::thread::yield_now();
        if now.elapsed() > TURN_MAX {
            return ControlFlow::Break(());
        }
    }
    ControlFlow::Continue(())
}
