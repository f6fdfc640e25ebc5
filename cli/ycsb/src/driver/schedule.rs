//! Decides when each of a thread's operations is due. It never reads the clock: the caller passes the time
//! in.
//!
//! With a target rate, all due times are fixed at the start, however slow the store is. That corrects for
//! coordinated omission. An operation that is due goes to any free slot, so it never waits behind a slow
//! operation while another slot is idle.

use std::time::{Duration, Instant};

/// How much all threads together are to do, and how fast.
pub struct Plan {
    pub threads: usize,
    pub operations: Option<u64>,
    pub time_limit: Option<Duration>,
    pub per_second: Option<f64>,
}

/// One thread's share: every `threads`th operation of the plan.
pub struct Schedule {
    next_index: u64,
    stride: u64,
    end: u64,
    start: Instant,
    deadline: Option<Instant>,
    per_second: Option<f64>,
}

/// What a free slot should do now.
#[derive(Debug, PartialEq)]
pub enum Next {
    /// Perform an operation, and count its latency from this time.
    Start(Instant),
    WaitUntil(Instant),
    Done,
}

impl Plan {
    pub fn schedule(&self, thread: usize, start: Instant) -> Schedule {
        Schedule {
            next_index: thread as u64,
            stride: self.threads as u64,
            end: self.operations.unwrap_or(u64::MAX),
            start,
            deadline: self.time_limit.map(|limit| start + limit),
            per_second: self.per_second,
        }
    }
}

impl Schedule {
    /// Takes the next operation if it is due at `now`.
    #[inline]
    pub fn next(&mut self, now: Instant) -> Next {
        let due = self
            .per_second
            .map_or(now, |rate| self.start + Duration::from_secs_f64(self.next_index as f64 / rate));
        if self.next_index >= self.end || self.deadline.is_some_and(|deadline| due.max(now) >= deadline) {
            Next::Done
        } else if due > now {
            Next::WaitUntil(due)
        } else {
            self.next_index += self.stride;
            Next::Start(due)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_does_not_move_the_due_times() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let time_limit = Some(Duration::from_secs(2));
        let mut schedule =
            Plan { threads: 2, operations: None, time_limit, per_second: Some(4.0) }.schedule(1, start);
        assert_eq!(schedule.next(at(0)), Next::WaitUntil(at(250)));
        let steps = [(); 4].map(|()| schedule.next(at(1300)));
        assert_eq!(
            steps,
            [Next::Start(at(250)), Next::Start(at(750)), Next::Start(at(1250)), Next::WaitUntil(at(1750))]
        );
        assert_eq!(schedule.next(at(1750)), Next::Start(at(1750)));
        assert_eq!(schedule.next(at(1751)), Next::Done);
    }
}
