//! What a thread does while its future is pending: it sends on its links, busy-polls them briefly, and then sleeps on
//! them.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use smallvec::SmallVec;

use super::parker::{Parker, PollFds};

/// The I/O of one link, as a waiting thread drives it. A thread is identified by its parker.
pub(crate) trait Driver: Send + Sync {
    /// Sends what is queued, and makes the thread the link's leader or a follower until `end_wait`. None if the
    /// thread has no batch in flight on this link.
    fn begin_wait(&self, thread: &Arc<Parker>) -> Option<WaitRole>;

    /// Takes in completions and sends what is queued, without waiting.
    fn do_io(&self);

    /// How long to busy-poll for completions before sleeping.
    fn spin(&self) -> Duration;

    /// Requests a notification of the next completion, and returns the descriptor for the leader to sleep on. None if
    /// the link has closed.
    fn arm(&self) -> Option<Interest>;

    /// Undoes `begin_wait`. If the descriptor was `ready`, it does the link's I/O first.
    fn end_wait(&self, thread: &Arc<Parker>, ready: bool);

    /// Passes the thread's unfinished batches to the link's background thread, because this thread will not wait
    /// again.
    fn hand_off(&self, thread: &Arc<Parker>);
}

/// Of the threads that wait on one link, only the leader sleeps on its descriptor, so that a completion does not wake
/// them all. It takes in completions for the followers too, and wakes those whose batches are done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaitRole {
    Leader,
    Follower,
}

/// Returns when the thread has been woken or a link's descriptor is ready. Removes from `drivers` the links on which
/// the thread has nothing in flight.
pub(crate) fn wait(parker: &Arc<Parker>, drivers: &mut Vec<Arc<dyn Driver>>) {
    if parker.take_notification() {
        // The future can be polled again at once. Do the I/O all the same, or a future that only ever yields would
        // never have its batches sent.
        return drivers.iter().for_each(|driver| driver.do_io());
    }
    let mut roles = SmallVec::<[WaitRole; 32]>::new();
    drivers.retain(|driver| driver.begin_wait(parker).map(|role| roles.push(role)).is_some());
    let with =
        |wanted| drivers.iter().zip(&roles).filter(move |(_, role)| **role == wanted).map(|pair| pair.0);

    if let Some(spin) = drivers.iter().map(|driver| driver.spin()).max().filter(|spin| !spin.is_zero()) {
        let start = Instant::now();
        while !parker.is_notified() && start.elapsed() < spin {
            with(WaitRole::Leader).for_each(|driver| driver.do_io());
            std::hint::spin_loop();
        }
    }

    // If a link has closed there is no sleep, since its batches have failed and their futures can go on.
    let interests: Option<SmallVec<[Interest; 32]>> =
        if parker.is_notified() { None } else { with(WaitRole::Leader).map(|driver| driver.arm()).collect() };
    let mut fds = PollFds::new();
    if let Some(interests) = &interests {
        fds.extend(interests.iter().map(Interest::poll_fd));
        if fds.is_empty() { parker.park() } else { parker.park_on(&mut fds) }
    }
    for (index, driver) in with(WaitRole::Leader).enumerate() {
        driver.end_wait(parker, fds.get(index).is_some_and(|fd| !fd.revents().is_empty()));
    }
    with(WaitRole::Follower).for_each(|driver| driver.end_wait(parker, false));
    parker.take_notification();
}

/// What a leader sleeps on.
pub(crate) struct Interest {
    /// Keeps the descriptor open if the link closes during the sleep. The link itself must not keep it, or a closed
    /// link would hold on to an RDMA device that the kernel is waiting to remove.
    pub descriptor: Arc<dyn AsFd + Send + Sync>,
    /// Whether to wait for room to write, as well as for input.
    pub has_backlog: bool,
}

impl Interest {
    fn poll_fd(&self) -> PollFd<'_> {
        let events = if self.has_backlog { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN };
        PollFd::from_borrowed_fd(self.descriptor.as_fd(), events)
    }
}
