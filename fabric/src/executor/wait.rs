//! What a thread does when its future cannot go on: it works its links, and sleeps on them.

use std::os::fd::BorrowedFd;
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

    /// What the leader is to sleep on.
    fn arm(&self) -> PollFd<'_>;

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

    let mut fds = PollFds::new();
    if !parker.is_notified() {
        fds.extend(with(Duty::Lead).map(|driver| driver.arm()));
        if fds.is_empty() { parker.park() } else { parker.park_on(&mut fds) }
    }
    for (index, driver) in with(Duty::Lead).enumerate() {
        driver.dismiss(parker, fds.get(index).is_some_and(|fd| !fd.revents().is_empty()));
    }
    with(Duty::Follow).for_each(|driver| driver.dismiss(parker, false));
    parker.take_notification();
}

/// Waits for input, and for room to write too if `backlog`.
pub(crate) fn interest(fd: BorrowedFd<'_>, backlog: bool) -> PollFd<'_> {
    PollFd::from_borrowed_fd(fd, if backlog { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN })
}
