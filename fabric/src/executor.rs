//! Runs a future on the calling thread.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

struct Unpark(std::thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs a future to its end on this thread, with no runtime.
pub fn block_on<F: Future>(future: F) -> F::Output {
    thread_local!(static WAKER: Waker = Arc::new(Unpark(std::thread::current())).into());
    let mut future = std::pin::pin!(future);
    WAKER.with(|waker| {
        loop {
            match future.as_mut().poll(&mut Context::from_waker(waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => std::thread::park(),
            }
        }
    })
}
