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

/// A notification is kept until it is taken, so none is lost. Waking a thread that is awake costs no system call.
#[derive(Default)]
pub(crate) struct Parker {
    state: AtomicU32,
    /// Interrupts `poll`. Made on first use, since threads that use only `shm` never need it.
    bell: OnceLock<OwnedFd>,
}

impl Parker {
    pub fn unpark(&self) {
        match (self.state.swap(NOTIFIED, AcqRel), self.bell.get()) {
            (ON_FUTEX, _) => drop(futex::wake(&self.state, futex::Flags::PRIVATE, 1)),
            (IN_POLL, Some(bell)) => drop(rustix::io::write(bell, &1u64.to_ne_bytes())),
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
        let bell = self.bell();
        if self.state.compare_exchange(AWAKE, IN_POLL, AcqRel, Acquire).is_err() {
            return;
        }
        fds.extend(bell.map(|bell| PollFd::new(bell, PollFlags::IN)));
        // A process that is out of descriptors has no bell, and looks for notifications instead.
        let _ = poll(fds, bell.is_none().then_some(&Timespec { tv_sec: 0, tv_nsec: 1_000_000 }));
        let _ = self.state.compare_exchange(IN_POLL, AWAKE, AcqRel, Acquire);
        if let Some(bell) = bell
            && fds.pop().is_some_and(|fd| !fd.revents().is_empty())
        {
            let _ = rustix::io::read(bell, &mut [0; 8]);
        }
    }

    fn bell(&self) -> Option<&OwnedFd> {
        self.bell.get().or_else(|| {
            let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok()?;
            Some(self.bell.get_or_init(|| bell))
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
