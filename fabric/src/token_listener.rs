//! A listening socket that accepts only connections that present a one-time token.
//!
//! This is how `tcp` and `shm` authenticate their data connections. A token is 16 random bytes, which the server
//! sends to the client over the authenticated control connection; it has nothing to do with the cluster token. Until
//! a connection has presented one, it is sent nothing and has no thread of its own, and it is dropped after a timeout
//! or when too many newer ones are waiting. So connections that send garbage, or nothing, cost a bounded amount.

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
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const PENDING_MAX: usize = 128;

pub(crate) type OneTimeToken = [u8; 16];
type Handler = Box<dyn FnOnce(OwnedFd) + Send>;

struct Shared {
    listener: OwnedFd,
    /// The handler of each valid token.
    handlers: Mutex<HashMap<OneTimeToken, Handler>>,
}

pub(crate) struct TokenListener {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl TokenListener {
    pub fn open(listener: impl Into<OwnedFd>) -> Result<Self, FabricError> {
        let shared = Arc::new(Shared { listener: listener.into(), handlers: Mutex::default() });
        rustix::io::ioctl_fionbio(&shared.listener, true).attempting("set up a listening socket")?;
        let for_thread = shared.clone();
        let thread =
            std::thread::Builder::new().name("farleaf-listen".into()).spawn(move || for_thread.run());
        Ok(Self { shared, thread: Some(thread.attempting("start a thread")?) })
    }

    /// Issues a token. `handler` gets the socket, in blocking mode, of the first connection that presents it. It runs
    /// on the listener's thread, so it must be quick.
    pub fn issue(&self, handler: impl FnOnce(OwnedFd) + Send + 'static) -> Result<IssuedToken, FabricError> {
        let token = handshake::random()?;
        self.shared.handlers.lock().insert(token, Box::new(handler));
        Ok(IssuedToken { token, shared: self.shared.clone() })
    }
}

impl Drop for TokenListener {
    fn drop(&mut self) {
        if rustix::net::shutdown(&self.shared.listener, Shutdown::Both).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
        self.shared.handlers.lock().clear();
    }
}

/// A token that a client may still present, unless it has been used or revoked.
pub(crate) struct IssuedToken {
    pub token: OneTimeToken,
    shared: Arc<Shared>,
}

impl IssuedToken {
    /// Makes the token invalid. When this returns, its handler has either run to its end or will never run.
    pub fn revoke(&self) {
        self.shared.handlers.lock().remove(&self.token);
    }
}

/// An accepted connection that has not yet sent a whole token.
struct PendingConnection {
    socket: OwnedFd,
    token: OneTimeToken,
    received_bytes: usize,
    deadline: Instant,
}

impl Shared {
    /// Runs until the listener is shut down.
    fn run(&self) {
        let mut pending = VecDeque::<PendingConnection>::new();
        loop {
            let sockets =
                [&self.listener].into_iter().chain(pending.iter().map(|connection| &connection.socket));
            let mut fds: Vec<_> = sockets.map(|socket| PollFd::new(socket, PollFlags::IN)).collect();
            let timeout =
                pending.front().map(|oldest| oldest.deadline.saturating_duration_since(Instant::now()));
            let _ = poll(&mut fds, timeout.and_then(|timeout| Timespec::try_from(timeout).ok()).as_ref());
            let events: Vec<_> = fds.iter().map(PollFd::revents).collect();
            if events[0].contains(PollFlags::HUP) {
                return;
            }
            let unfinished = pending.into_iter().zip(&events[1..]).filter_map(|(connection, events)| {
                if events.is_empty() { Some(connection) } else { self.read_token(connection) }
            });
            pending = unfinished.filter(|connection| connection.deadline > Instant::now()).collect();
            if !events[0].is_empty() {
                pending.extend(self.accept());
                pending.drain(..pending.len().saturating_sub(PENDING_MAX));
            }
        }
    }

    fn accept(&self) -> Option<PendingConnection> {
        match rustix::net::accept_with(&self.listener, SocketFlags::CLOEXEC) {
            Ok(socket) => Some(PendingConnection {
                socket,
                token: [0; _],
                received_bytes: 0,
                deadline: Instant::now() + CONNECT_TIMEOUT,
            }),
            Err(error @ (Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM)) => {
                tracing::warn!(%error, "cannot accept a client: raise the limit on open files (ulimit -n)");
                // The listener stays readable, so trying again at once would spin.
                std::thread::sleep(Duration::from_millis(200));
                None
            }
            Err(_) => None,
        }
    }

    /// Reads what has arrived of the token, and runs its handler if it is complete and valid. Returns the connection
    /// if more of the token is to come.
    fn read_token(&self, mut connection: PendingConnection) -> Option<PendingConnection> {
        match rustix::net::recv(
            &connection.socket,
            &mut connection.token[connection.received_bytes..],
            RecvFlags::DONTWAIT,
        ) {
            Ok((count @ 1.., _)) => connection.received_bytes += count,
            Err(Errno::AGAIN | Errno::INTR) => {}
            _ => return None,
        }
        if connection.received_bytes < connection.token.len() {
            return Some(connection);
        }
        // The lock is held while the handler runs, so that `revoke` waits for it.
        let mut handlers = self.handlers.lock();
        handlers.remove(&connection.token)?(connection.socket);
        None
    }
}
