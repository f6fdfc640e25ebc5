//! Polls the sockets for a short while after a request, instead of letting the thread sleep.
//!
//! The client's own send has to wake a sleeping thread, and in a virtual machine that is about a tenth of what a
//! request costs the client. Polling saves it when requests come close together. This is about a real thread and its
//! core, so it uses the operating system's clock.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::Notify;

/// How long the sockets are polled after the last request.
const POLL_TIME: Duration = Duration::from_micros(30);
/// Polling starts only if a request came within this time of the last.
const REQUEST_GAP_MAX: Duration = Duration::from_micros(100);
/// If a yield takes this long, the core is contended. Polling then adds latency, because the scheduler gives a core
/// back at once to a thread that wakes up, but not to one that has yielded.
const YIELD_MAX: Duration = Duration::from_micros(500);
/// How long not to poll after finding the core contended.
const CONTENDED_PAUSE: Duration = Duration::from_millis(200);

/// Runs until it is dropped. `arrivals` is to be notified after each read from a socket.
pub async fn busy_poll(arrivals: Arc<Notify>) {
    loop {
        let asleep = Instant::now();
        arrivals.notified().await;
        if asleep.elapsed() < REQUEST_GAP_MAX && poll(&arrivals).await.is_break() {
            tokio::time::sleep(CONTENDED_PAUSE).await;
        }
    }
}

/// Keeps this thread awake until requests stop coming, or breaks if other work needs its core.
async fn poll(arrivals: &Notify) -> ControlFlow<()> {
    let mut last = Instant::now();
    while last.elapsed() < POLL_TIME {
        // Tokio looks at the sockets before it comes back to a task that has yielded.
        tokio::task::yield_now().await;
        let now = Instant::now();
        if arrivals.notified().now_or_never().is_some() {
            last = now;
            continue;
        }
        std::thread::yield_now();
        if now.elapsed() > YIELD_MAX {
            return ControlFlow::Break(());
        }
    }
    ControlFlow::Continue(())
}
