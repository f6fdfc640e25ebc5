//! Wakes a task at a set time, from a thread of its own, since a store's executor need not have timers.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::Waker;
use std::thread;
use std::time::Instant;

/// Dropping it ends its thread.
pub struct Alarm {
    requests: mpsc::SyncSender<(Instant, Waker)>,
    last_set: Option<Instant>,
}

impl Alarm {
    pub fn start() -> io::Result<Self> {
        // A bounded channel does not allocate for each message.
        let (requests, incoming) = mpsc::sync_channel::<(Instant, Waker)>(64);
        thread::Builder::new().name("ycsb-alarm".into()).spawn(move || {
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

    /// Replaces any earlier request.
    pub fn set(&mut self, due: Instant, waker: &Waker) {
        if self.last_set.replace(due) != Some(due) {
            self.requests.send((due, waker.clone())).expect("the thread lives as long as the alarm");
        }
    }
}
