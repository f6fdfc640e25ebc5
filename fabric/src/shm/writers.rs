//! Shuts the socket to the server once the link is closed and its last writer has left.
//!
//! A writer counts itself in and then looks whether the link is closed. Closing sets the flag and then looks at
//! the counts. Both are sequentially consistent, so one of the two sees the other. Readers are not counted: they
//! can do no harm.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam_utils::CachePadded;

use crate::fork::Creator;

/// Threads count in different cache lines, so that they do not slow one another down.
const LANES: usize = 16;

pub(super) struct Writers {
    closed: AtomicBool,
    lanes: [CachePadded<AtomicUsize>; LANES],
    pub socket: UnixStream,
    creator: Creator,
}

/// Proof of having been counted in, which must be given to `leave`.
#[derive(Clone, Copy)]
pub(super) struct Lane(usize);

impl Writers {
    pub fn new(socket: UnixStream) -> Self {
        Self {
            closed: AtomicBool::new(false),
            lanes: Default::default(),
            socket,
            creator: Creator::this_process(),
        }
    }

    /// The caller may write if `is_closed` is false after this.
    #[inline]
    pub fn enter(&self) -> Lane {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LANE: usize = THREADS.fetch_add(1, Relaxed) % LANES);
        let lane = LANE.with(|lane| *lane);
        self.lanes[lane].fetch_add(1, SeqCst);
        Lane(lane)
    }

    #[inline]
    pub fn leave(&self, lane: Lane) {
        self.lanes[lane.0].fetch_sub(1, SeqCst);
        if self.is_closed() {
            self.close();
        }
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    #[cold]
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        if self.lanes.iter().all(|lane| lane.load(SeqCst) == 0) && self.creator.is_this_process() {
            let _ = self.socket.shutdown(Shutdown::Both);
        }
    }
}
