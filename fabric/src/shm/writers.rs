//! Counts the threads that are writing through a link, and shuts the socket down once the link is closed and the last
//! of them is done. The server takes that as proof that the client is fenced.
//!
//! A writer increments its counter and then checks whether the link is closed. Closing sets the flag and then checks
//! the counters. All of these are sequentially consistent, so at least one of the two sides sees the other. Readers
//! are not counted, since they cannot harm the server.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam_utils::CachePadded;

use crate::fork::Creator;

/// The count is sharded over this many cache lines, so that threads do not contend for one.
const SHARDS: usize = 16;

pub(super) struct Writers {
    closed: AtomicBool,
    shards: [CachePadded<AtomicUsize>; SHARDS],
    pub socket: UnixStream,
    creator: Creator,
}

/// The counter that `enter` incremented. It must be passed to `leave`.
#[derive(Clone, Copy)]
pub(super) struct Shard(usize);

impl Writers {
    pub fn new(socket: UnixStream) -> Self {
        Self {
            closed: AtomicBool::new(false),
            shards: Default::default(),
            socket,
            creator: Creator::this_process(),
        }
    }

    /// Counts the caller as a writer. It may write only if `is_closed` is false after this.
    #[inline]
    pub fn enter(&self) -> Shard {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        let shard = SHARD.with(|shard| *shard);
        self.shards[shard].fetch_add(1, SeqCst);
        Shard(shard)
    }

    #[inline]
    pub fn leave(&self, shard: Shard) {
        self.shards[shard.0].fetch_sub(1, SeqCst);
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
        if self.shards.iter().all(|shard| shard.load(SeqCst) == 0) && self.creator.is_this_process() {
            let _ = self.socket.shutdown(Shutdown::Both);
        }
    }
}
