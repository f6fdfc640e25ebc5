//! When each of a thread's operations is due. The time comes in from outside.
//!
//! With a target rate the due times are fixed from the start, whatever the store does, which is what corrects
//! for coordinated omission. A turn goes to whichever slot is free once it is due, so none waits behind one
//! slow operation while another slot is idle.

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
    next: u64,
    stride: u64,
    end: u64,
    start: Instant,
    deadline: Option<Instant>,
    per_second: Option<f64>,
}

#[derive(Debug, PartialEq)]
pub enum Turn {
    /// Perform an operation, and count its latency from this time.
    Go(Instant),
    WaitUntil(Instant),
    Done,
}

impl Plan {
    pub fn schedule(&self, thread: usize, start: Instant) -> Schedule {
        Schedule {
            next: thread as u64,
            stride: self.threads as u64,
            end: self.operations.unwrap_or(u64::MAX),
            start,
            deadline: self.time_limit.map(|limit| start + limit),
            per_second: self.per_second,
        }
    }
}

impl Schedule {
    #[inline]
    pub fn turn(&mut self, now: Instant) -> Turn {
        let due =
            self.per_second.map_or(now, |rate| self.start + Duration::from_secs_f64(self.next as f64 / rate));
        if self.next >= self.end || self.deadline.is_some_and(|deadline| due.max(now) >= deadline) {
            Turn::Done
        } else if due > now {
            Turn::WaitUntil(due)
        } else {
            self.next += self.stride;
            Turn::Go(due)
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
        assert_eq!(schedule.turn(at(0)), Turn::WaitUntil(at(250)));
        let turns = [(); 4].map(|()| schedule.turn(at(1300)));
        assert_eq!(
            turns,
            [Turn::Go(at(250)), Turn::Go(at(750)), Turn::Go(at(1250)), Turn::WaitUntil(at(1750))]
        );
        assert_eq!(schedule.turn(at(1750)), Turn::Go(at(1750)));
        assert_eq!(schedule.turn(at(1751)), Turn::Done);
    }
}
