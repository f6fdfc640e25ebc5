//! Puts one thread to sleep until another wakes it, or a descriptor is ready.

use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Wake;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::thread::futex;
use smallvec::SmallVec;

const AWAKE: u32 = 0;
const NOTIFIED: u32 = 1;
const ON_FUTEX: u32 = 2;
const IN_POLL: u32 = 3;

pub(super) type PollFds<'a> = SmallVec<[PollFd<'a>; 32]>;

/// A wake-up is remembered until the thread takes it, so none is lost. Waking a thread that is awake costs no system
/// call.
#[derive(Default)]
pub(crate) struct Parker {
    state: AtomicU32,
    /// An eventfd that interrupts `poll`. It is created on first use, since threads that use only `shm` never need
    /// it.
    wakeup_fd: OnceLock<OwnedFd>,
}

impl Parker {
    pub fn unpark(&self) {
        match (self.state.swap(NOTIFIED, AcqRel), self.wakeup_fd.get()) {
            (ON_FUTEX, _) => drop(futex::wake(&self.state, futex::Flags::PRIVATE, 1)),
            (IN_POLL, Some(wakeup_fd)) => drop(rustix::io::write(wakeup_fd, &1u64.to_ne_bytes())),
            _ => {}
        }
    }

    pub(super) fn is_notified(&self) -> bool {
        self.state.load(Relaxed) == NOTIFIED
    }

    pub(super) fn take_notification(&self) -> bool {
        self.state.swap(AWAKE, AcqRel) == NOTIFIED
    }

    /// Sleeps until notified, and leaves the notification to be taken.
    pub(super) fn park(&self) {
        if self.state.compare_exchange(AWAKE, ON_FUTEX, AcqRel, Acquire).is_ok() {
            while self.state.load(Acquire) == ON_FUTEX {
                let _ = futex::wait(&self.state, futex::Flags::PRIVATE, ON_FUTEX, None);
            }
        }
    }

    /// Like `park`, but also returns when one of `fds` is ready, or for no reason.
    pub(super) fn park_on<'a>(&'a self, fds: &mut PollFds<'a>) {
        let wakeup_fd = self.wakeup_fd();
        if self.state.compare_exchange(AWAKE, IN_POLL, AcqRel, Acquire).is_err() {
            return;
        }
        fds.extend(wakeup_fd.map(|wakeup_fd| PollFd::new(wakeup_fd, PollFlags::IN)));
        // A process that is out of descriptors has no eventfd, and checks for notifications every millisecond
        // instead.
        let _ = poll(fds, wakeup_fd.is_none().then_some(&Timespec { tv_sec: 0, tv_nsec: 1_000_000 }));
        let _ = self.state.compare_exchange(IN_POLL, AWAKE, AcqRel, Acquire);
        if let Some(wakeup_fd) = wakeup_fd
            && fds.pop().is_some_and(|fd| !fd.revents().is_empty())
        {
            let _ = rustix::io::read(wakeup_fd, &mut [0; 8]);
        }
    }

    fn wakeup_fd(&self) -> Option<&OwnedFd> {
        self.wakeup_fd.get().or_else(|| {
            let wakeup_fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok()?;
            Some(self.wakeup_fd.get_or_init(|| wakeup_fd))
        })
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.unpark();
    }
}
