//! Tracks which records exist, for all threads.
//!
//! Inserts finish out of order. A record may be chosen for a read only when its insert and all earlier ones
//! have been acknowledged. A failed insert may or may not have taken effect, so neither it nor any later
//! record is ever chosen.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

pub struct Records {
    loaded: Range<u64>,
    first_new: u64,
    next_new: AtomicU64,
    /// Every new record below this is acknowledged. Written only under the lock.
    acknowledged_end: AtomicU64,
    waiting: Mutex<Waiting>,
}

struct Waiting {
    /// Acknowledged, but behind an insert that is still in flight.
    early: BinaryHeap<Reverse<u64>>,
    first_failed: u64,
}

impl Records {
    /// The `loaded` records exist, and inserts are numbered from `first_new`.
    pub fn new(loaded: Range<u64>, first_new: u64) -> Self {
        let waiting = Mutex::new(Waiting { early: BinaryHeap::new(), first_failed: u64::MAX });
        Self { loaded, first_new, next_new: first_new.into(), acknowledged_end: first_new.into(), waiting }
    }

    #[inline]
    pub fn loaded(&self) -> u64 {
        self.loaded.end - self.loaded.start
    }

    /// How many records may be chosen.
    #[inline]
    pub fn available(&self) -> u64 {
        self.loaded() + self.acknowledged_end.load(Ordering::Acquire) - self.first_new
    }

    /// The number of the record at `index`, counting loaded records and then new ones.
    #[inline]
    pub fn number(&self, index: u64) -> u64 {
        index.checked_sub(self.loaded()).map_or(self.loaded.start + index, |new| self.first_new + new)
    }

    /// Gives out the number of the next new record.
    #[inline]
    pub fn begin_insert(&self) -> u64 {
        self.next_new.fetch_add(1, Ordering::Relaxed)
    }

    /// Notes how the insert of record `number` ended, and makes available the records that no longer wait for
    /// it.
    pub fn end_insert(&self, number: u64, acknowledged: bool) {
        let mut waiting = self.waiting.lock();
        if !acknowledged {
            waiting.first_failed = waiting.first_failed.min(number);
        } else if number < waiting.first_failed {
            waiting.early.push(Reverse(number));
        }
        let mut end = self.acknowledged_end.load(Ordering::Relaxed);
        while waiting.early.peek() == Some(&Reverse(end)) {
            waiting.early.pop();
            end += 1;
        }
        self.acknowledged_end.store(end, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unbroken_run_of_acknowledged_inserts_is_available() {
        let records = Records::new(5..8, 10);
        assert_eq!([(); 4].map(|()| records.begin_insert()), [10, 11, 12, 13]);
        for (number, acknowledged, available) in [(11, true, 3), (10, true, 5), (12, false, 5), (13, true, 5)]
        {
            records.end_insert(number, acknowledged);
            assert_eq!(records.available(), available);
        }
        assert_eq!([0, 2, 3, 4].map(|index| records.number(index)), [5, 7, 10, 11]);
    }
}
