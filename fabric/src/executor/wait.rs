//! What a thread does when its future cannot go on: it works its links, and sleeps on them.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use smallvec::SmallVec;

use super::parker::{Parker, PollFds};

/// A link, as a waiting thread sees it. Threads are known by their parkers.
pub(crate) trait Driver: Send + Sync {
    /// Sends what is queued, and takes up a duty until `dismiss`. None if this thread has nothing in flight.
    fn enlist(&self, thread: &Arc<Parker>) -> Option<Duty>;

    /// Takes in completions and sends what is queued, without waiting.
    fn turn(&self);

    /// How long it pays to look for completions before sleeping.
    fn spin(&self) -> Duration;

    /// What the leader is to sleep on. None if the link has closed.
    fn arm(&self) -> Option<Interest>;

    /// Ends a duty, after a `turn` if `ready`.
    fn dismiss(&self, thread: &Arc<Parker>, ready: bool);

    /// The thread will not wait again, so what it has in flight needs another attendant.
    fn leave(&self, thread: &Arc<Parker>);
}

/// Only one thread sleeps on a link's descriptor, so that a completion does not wake them all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Duty {
    Lead,
    Follow,
}

/// Returns when the thread has been woken or a link has news. Forgets links with nothing of ours in flight.
pub(crate) fn wait(parker: &Arc<Parker>, drivers: &mut Vec<Arc<dyn Driver>>) {
    if parker.take_notification() {
        // A future that only ever yields must not starve its links.
        return drivers.iter().for_each(|driver| driver.turn());
    }
    let mut duties = SmallVec::<[Duty; 32]>::new();
    drivers.retain(|driver| driver.enlist(parker).map(|duty| duties.push(duty)).is_some());
    let with =
        |wanted| drivers.iter().zip(&duties).filter(move |(_, duty)| **duty == wanted).map(|pair| pair.0);

    if let Some(spin) = drivers.iter().map(|driver| driver.spin()).max().filter(|spin| !spin.is_zero()) {
        let start = Instant::now();
        while !parker.is_notified() && start.elapsed() < spin {
            with(Duty::Lead).for_each(|driver| driver.turn());
            std::hint::spin_loop();
        }
    }

    // If a link has closed there is no sleep, since its batches have failed and their futures can go on.
    let interests: Option<SmallVec<[Interest; 32]>> =
        if parker.is_notified() { None } else { with(Duty::Lead).map(|driver| driver.arm()).collect() };
    let mut fds = PollFds::new();
    if let Some(interests) = &interests {
        fds.extend(interests.iter().map(Interest::poll_fd));
        if fds.is_empty() { parker.park() } else { parker.park_on(&mut fds) }
    }
    for (index, driver) in with(Duty::Lead).enumerate() {
        driver.dismiss(parker, fds.get(index).is_some_and(|fd| !fd.revents().is_empty()));
    }
    with(Duty::Follow).for_each(|driver| driver.dismiss(parker, false));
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
