//! Notices a client that holds borrowed memory and makes no use of it.
//!
//! A connection that is past its allowance is reviewed at intervals while it waits for its client. Time in which it
//! runs commands or only waits for memory is not the client's doing, and counts as one interval at most.

use std::task::{Context, Poll};
use std::time::Duration;

use farleaf_compute::engine::Runtime;
use futures_util::future::BoxFuture;

/// How many reviews there are within `Config::hold_max`.
const REVIEWS_PER_HOLD: u32 = 10;
/// Sending and receiving less than this in `Config::hold_max` is no progress.
const PROGRESS_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct LoanReview {
    /// It outlasts a single wait, so that a busy connection does not start a timer for each request.
    timer: Option<BoxFuture<'static, ()>>,
    /// The reviews, and the bytes sent and received, since the client last made progress.
    count: u32,
    moved_bytes: usize,
}

impl LoanReview {
    /// Starts the timer for the next review, unless it is running.
    pub fn schedule(&mut self, runtime: &dyn Runtime, hold_max: Duration) {
        self.timer.get_or_insert_with(|| runtime.sleep(hold_max / REVIEWS_PER_HOLD));
    }

    /// True once for each timer that ends.
    pub fn poll_due(&mut self, task: &mut Context<'_>) -> bool {
        self.timer.take_if(|timer| timer.as_mut().poll(task) == Poll::Ready(())).is_some()
    }

    #[inline]
    pub fn note_moved(&mut self, bytes: usize) {
        self.moved_bytes += bytes;
    }

    /// Counts a review. Returns whether the client has now held memory without progress for `Config::hold_max`.
    pub fn is_overdue(&mut self, holds_memory: bool) -> bool {
        self.count = self.count.saturating_add(1);
        if !holds_memory || self.moved_bytes >= PROGRESS_BYTES {
            *self = Self::default();
        }
        self.count >= REVIEWS_PER_HOLD
    }
}
