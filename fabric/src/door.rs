//! A listening socket that lets in only those who show a one-time pass.
//!
//! A pass is 16 random bytes, handed out over the authenticated control connection. Until it has shown one, a
//! connection is a *stranger*: it is sent nothing, has no thread, and is dropped after a few seconds or when too
//! many newer strangers have come. So garbage and silence cost a bounded amount.

use std::collections::{HashMap, VecDeque};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, Shutdown, SocketFlags};

use crate::error::Attempt;
use crate::{FabricError, handshake};

/// How long either end waits for the other while connecting.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
const STRANGERS_MAX: usize = 128;

pub(crate) type Pass = [u8; 16];
type Greeting = Box<dyn FnOnce(OwnedFd) + Send>;

struct Shared {
    listener: OwnedFd,
    guests: Mutex<HashMap<Pass, Greeting>>,
}

pub(crate) struct Door {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Door {
    pub fn open(listener: impl Into<OwnedFd>) -> Result<Self, FabricError> {
        let shared = Arc::new(Shared { listener: listener.into(), guests: Mutex::default() });
        rustix::io::ioctl_fionbio(&shared.listener, true).attempting("set up a listening socket")?;
        let keeper = shared.clone();
        let thread = std::thread::Builder::new().name("farleaf-door".into()).spawn(move || keeper.keep());
        Ok(Self { shared, thread: Some(thread.attempting("start a thread")?) })
    }

    /// Issues a pass. `greet` gets the blocking socket of whoever shows it first, and must be quick.
    pub fn invite(&self, greet: impl FnOnce(OwnedFd) + Send + 'static) -> Result<Invitation, FabricError> {
        let pass = handshake::random()?;
        self.shared.guests.lock().insert(pass, Box::new(greet));
        Ok(Invitation { pass, shared: self.shared.clone() })
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        if rustix::net::shutdown(&self.shared.listener, Shutdown::Both).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
        self.shared.guests.lock().clear();
    }
}

pub(crate) struct Invitation {
    pub pass: Pass,
    shared: Arc<Shared>,
}

impl Invitation {
    /// Afterwards the greeting has either run to its end, or never will.
    pub fn withdraw(&self) {
        self.shared.guests.lock().remove(&self.pass);
    }
}

struct Stranger {
    socket: OwnedFd,
    shown: Pass,
    shown_bytes: usize,
    deadline: Instant,
}

impl Shared {
    /// Runs until the listener is shut down.
    fn keep(&self) {
        let mut strangers = VecDeque::<Stranger>::new();
        loop {
            let sockets =
                [&self.listener].into_iter().chain(strangers.iter().map(|stranger| &stranger.socket));
            let mut fds: Vec<_> = sockets.map(|socket| PollFd::new(socket, PollFlags::IN)).collect();
            let timeout =
                strangers.front().map(|oldest| oldest.deadline.saturating_duration_since(Instant::now()));
            let _ = poll(&mut fds, timeout.and_then(|timeout| Timespec::try_from(timeout).ok()).as_ref());
            let events: Vec<_> = fds.iter().map(PollFd::revents).collect();
            if events[0].contains(PollFlags::HUP) {
                return;
            }
            let heard = strangers.into_iter().zip(&events[1..]).filter_map(|(stranger, events)| {
                if events.is_empty() { Some(stranger) } else { self.hear(stranger) }
            });
            strangers = heard.filter(|stranger| stranger.deadline > Instant::now()).collect();
            if !events[0].is_empty() {
                strangers.extend(self.accept());
                strangers.drain(..strangers.len().saturating_sub(STRANGERS_MAX));
            }
        }
    }

    fn accept(&self) -> Option<Stranger> {
        match rustix::net::accept_with(&self.listener, SocketFlags::CLOEXEC) {
            Ok(socket) => {
                Some(Stranger { socket, shown: [0; _], shown_bytes: 0, deadline: Instant::now() + PATIENCE })
            }
            Err(error @ (Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM)) => {
                tracing::warn!(%error, "cannot accept a client: raise the limit on open files (ulimit -n)");
                // The listener stays readable, so trying again at once would spin.
                std::thread::sleep(Duration::from_millis(200));
                None
            }
            Err(_) => None,
        }
    }

    /// Returns the stranger if it has more of its pass to show.
    fn hear(&self, mut stranger: Stranger) -> Option<Stranger> {
        match rustix::net::recv(
            &stranger.socket,
            &mut stranger.shown[stranger.shown_bytes..],
            RecvFlags::DONTWAIT,
        ) {
            Ok((count @ 1.., _)) => stranger.shown_bytes += count,
            Err(Errno::AGAIN | Errno::INTR) => {}
            _ => return None,
        }
        if stranger.shown_bytes < stranger.shown.len() {
            return Some(stranger);
        }
        // The lock is held through the greeting, for the sake of `withdraw`.
        let mut guests = self.guests.lock();
        guests.remove(&stranger.shown)?(stranger.socket);
        None
    }
}
