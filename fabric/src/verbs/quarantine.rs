//! Keeps the numbers of fenced queue pairs from being given to new clients.
//!
//! A fenced client may go on sending, at once or whenever it wakes. The driver can give the number of its destroyed
//! queue pair to the next client, and only the packet sequence number would then tell the two apart. So the server
//! remembers those numbers. A new queue pair that gets one is set aside unconnected, and another is created.
//!
//! No time is long enough to remember a number for, since a client can be frozen for any time. The bound is a count
//! instead, and the oldest number goes first.
//!
//! Resetting the fenced queue pair would keep its number too. But soft-RoCE does not wait for a packet that it is
//! still processing when it resets a queue pair, as it does when it destroys one.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::FabricError;

const NUMBERS_MAX: i32 = 1024;

/// `Q` is a queue pair.
pub(super) struct Quarantine<Q> {
    /// Each number, oldest first, with the unconnected queue pair that holds it if the driver has given it out again.
    numbers: Mutex<VecDeque<(u32, Option<Q>)>>,
    numbers_max: usize,
}

impl<Q> Quarantine<Q> {
    /// Takes at most a quarter of the queue pairs that the device can have.
    pub fn new(queue_pairs_max: i32) -> Self {
        Self { numbers: Mutex::default(), numbers_max: (queue_pairs_max / 4).clamp(1, NUMBERS_MAX) as usize }
    }

    /// Call it before the queue pair is destroyed, so that no other thread can be given its number in between.
    pub fn add(&self, number: u32) {
        let mut numbers = self.numbers.lock();
        if numbers.iter().all(|(known, _)| *known != number) {
            if numbers.len() == self.numbers_max {
                numbers.pop_front();
            }
            numbers.push_back((number, None));
        }
    }

    /// Runs `create` until it gives a queue pair whose number is not in quarantine. `create` also returns the number.
    pub fn create_with_unused_number(
        &self,
        mut create: impl FnMut() -> Result<(Q, u32), FabricError>,
    ) -> Result<Q, FabricError> {
        loop {
            let (queue_pair, number) = self.making_room(&mut create)?;
            match self.numbers.lock().iter_mut().find(|(known, _)| *known == number) {
                Some((_, holder)) => *holder = Some(queue_pair),
                None => return Ok(queue_pair),
            }
        }
    }

    /// Runs `allocate`. While that fails and queue pairs are set aside, it gives up the older half of the numbers and
    /// tries again, since those queue pairs count against the device's limits and the locked-memory limit.
    pub fn making_room<T>(
        &self,
        mut allocate: impl FnMut() -> Result<T, FabricError>,
    ) -> Result<T, FabricError> {
        loop {
            let error = match allocate() {
                Ok(allocated) => return Ok(allocated),
                Err(error) => error,
            };
            let mut numbers = self.numbers.lock();
            if numbers.iter().all(|(_, holder)| holder.is_none()) {
                return Err(error);
            }
            let half = numbers.len().div_ceil(2);
            numbers.drain(..half);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::BTreeSet;

    use super::*;

    /// A driver that always gives out the lowest free number.
    struct Driver(RefCell<BTreeSet<u32>>);

    struct QueuePair<'a>(&'a Driver, u32);

    impl Drop for QueuePair<'_> {
        fn drop(&mut self) {
            self.0.0.borrow_mut().insert(self.1);
        }
    }

    /// The numbers of `clients` that connect and are fenced one after another.
    fn numbers_given(driver_has: u32, queue_pairs_max: i32, clients: usize) -> Vec<u32> {
        let driver = Driver(RefCell::new((0..driver_has).collect()));
        let quarantine = Quarantine::new(queue_pairs_max);
        let create = || {
            let number = driver.0.borrow_mut().pop_first().ok_or_else(|| FabricError::new("none is left"))?;
            Ok((QueuePair(&driver, number), number))
        };
        let connect_and_fence = |_| {
            let queue_pair = quarantine.create_with_unused_number(create).unwrap();
            quarantine.add(queue_pair.1);
            queue_pair.1
        };
        (0..clients).map(connect_and_fence).collect()
    }

    #[test]
    fn a_fenced_number_is_used_again_only_once_it_is_too_old() {
        assert_eq!(numbers_given(100, 12, 8), [0, 1, 2, 3, 0, 1, 2, 3]);
    }

    #[test]
    fn the_oldest_numbers_are_given_up_when_the_driver_has_no_others() {
        assert_eq!(numbers_given(4, 400, 6), [0, 1, 2, 3, 0, 1]);
    }
}
