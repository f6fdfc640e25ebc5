//! Wakes a task at a given time. It uses a thread of its own, because a store's executor need not have
//! timers.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::Waker;
use std::thread;
use std::time::Instant;

/// Holds at most one pending wake-up. Dropping it ends its thread.
pub struct Timer {
    requests: mpsc::SyncSender<(Instant, Waker)>,
    last_set: Option<Instant>,
}

impl Timer {
    pub fn start() -> io::Result<Self> {
        // A bounded channel does not allocate for each message.
        let (requests, incoming) = mpsc::sync_channel::<(Instant, Waker)>(64);
        thread::Builder::new().name("ycsb-timer".into()).spawn(move || {
            let mut request = incoming.recv().ok();
            while let Some((due, waker)) = request {
                request = match incoming.recv_timeout(due.saturating_duration_since(Instant::now())) {
                    Err(RecvTimeoutError::Timeout) => {
                        waker.wake();
                        incoming.recv().ok()
                    }
                    newer => newer.ok(),
                };
            }
        })?;
        Ok(Self { requests, last_set: None })
    }

    /// Wakes `waker` at `due`, and cancels any earlier request.
    pub fn set(&mut self, due: Instant, waker: &Waker) {
        if self.last_set.replace(due) != Some(due) {
            self.requests.send((due, waker.clone())).expect("the thread lives as long as the timer");
        }
    }
}
