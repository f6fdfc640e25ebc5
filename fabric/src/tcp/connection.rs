//! The server's end of one `tcp` link: a thread that reads frames, checks and executes each verb in order, and
//! replies.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::frame::{self, ACK, FRAME_BYTES_MAX, Frame, PAYLOAD_BYTES_MAX};
use crate::regions::RegionSet;
use crate::{Memory, Verb};

/// Replies are sent once this many bytes have built up, or when no whole request is left to execute.
const REPLY_BYTES: usize = 64 << 10;

/// What all connections of a host share.
pub(super) struct Target {
    pub memory: Memory,
    pub verbs_executed: AtomicU64,
}

pub(super) struct Connection {
    socket: TcpStream,
    target: Arc<Target>,
    reachable: RegionSet,
    stopped: AtomicBool,
}

impl Connection {
    pub fn new(socket: TcpStream, target: Arc<Target>, reachable: RegionSet) -> Self {
        Self { socket, target, reachable, stopped: AtomicBool::new(false) }
    }

    /// Makes `run` return soon. Shutting the socket down is not enough, because requests that the kernel has buffered
    /// stay readable.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    pub fn run(&self) {
        match self.serve() {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::warn!(%error, "dropped a tcp client that broke the protocol");
            }
            _ => {}
        }
        self.stop();
    }

    fn serve(&self) -> io::Result<()> {
        self.socket.set_nodelay(true)?;
        let mut replies = Replies { bytes: vec![0; REPLY_BYTES + PAYLOAD_BYTES_MAX], len: 0, verbs: 0 };
        replies.next(ACK.len()).copy_from_slice(&ACK);
        let (mut input, mut filled) = (vec![0; FRAME_BYTES_MAX], 0);
        loop {
            self.flush(&mut replies)?;
            filled += match (&self.socket).read(&mut input[filled..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Ok(count) if count == 0 || self.stopped.load(Relaxed) => return Ok(()),
                result => result?,
            };
            let mut rest = &input[..filled];
            self.prefetch(rest);
            while let Some(frame) = frame::parse(&mut rest).map_err(invalid)? {
                self.execute(frame, &mut replies).map_err(invalid)?;
                if replies.len >= REPLY_BYTES {
                    self.flush(&mut replies)?;
                }
            }
            let left = rest.len();
            input.copy_within(filled - left..filled, 0);
            filled = left;
        }
    }

    /// Starts to load the memory of all READs in `input`, so that their cache misses overlap.
    fn prefetch(&self, mut input: &[u8]) {
        while let Ok(Some(frame)) = frame::parse(&mut input) {
            if let Frame::Verb(Verb::Read { remote, len, .. }, _) = frame {
                self.target.memory.prefetch(remote, len);
            }
        }
    }

    fn execute(&self, frame: Frame<'_>, replies: &mut Replies) -> Result<(), &'static str> {
        let Frame::Verb(verb, payload) = frame else {
            replies.next(ACK.len()).copy_from_slice(&ACK);
            return Ok(());
        };
        verb.check(PAYLOAD_BYTES_MAX, |region| self.reachable.contains(region))?;
        match verb {
            Verb::Write { remote, .. } => self.target.memory.write(remote, payload),
            _ => self.target.memory.execute(verb, replies.next(verb.span().2)),
        }
        replies.verbs += 1;
        Ok(())
    }

    fn flush(&self, replies: &mut Replies) -> io::Result<()> {
        self.target.verbs_executed.fetch_add(std::mem::take(&mut replies.verbs), Relaxed);
        (&self.socket).write_all(&replies.bytes[..std::mem::take(&mut replies.len)])
    }
}

/// Replies that have not been sent yet, and how many verbs they are for.
struct Replies {
    bytes: Vec<u8>,
    len: usize,
    verbs: u64,
}

impl Replies {
    /// Reserves the next `len` bytes.
    fn next(&mut self, len: usize) -> &mut [u8] {
        self.len += len;
        &mut self.bytes[self.len - len..self.len]
    }
}

fn invalid(fault: &'static str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, fault)
}
