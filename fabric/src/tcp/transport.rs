//! The client's end of one `tcp` link: it encodes batches as frames, and copies the replies into their buffers.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use super::frame::{self, ACK};
use crate::fork::Creator;
use crate::pipeline::{Cause, Queue, Transport};
use crate::regions::RegionSet;
use crate::{Batch, Verb};

/// Roughly the most that one system call moves. Verbs that do not fit stay in their batch until the next.
const CHUNK_BYTES: usize = 128 << 10;

pub(super) struct TcpTransport {
    socket: Arc<TcpStream>,
    creator: Creator,
    reachable: RegionSet,
    output: Vec<u8>,
    written: usize,
    input: Box<[u8]>,
    replies: Replies,
}

impl TcpTransport {
    /// `socket` must be in non-blocking mode.
    pub fn new(socket: TcpStream, reachable: RegionSet) -> Self {
        let input = vec![0; CHUNK_BYTES].into();
        Self {
            socket: Arc::new(socket),
            creator: Creator::this_process(),
            reachable,
            output: Vec::new(),
            written: 0,
            input,
            replies: Replies::default(),
        }
    }

    fn refill_output(&mut self, queue: &mut Queue) {
        self.output.clear();
        self.written = 0;
        while self.output.len() < CHUNK_BYTES
            && let Some((batch, next)) = queue.unsent()
        {
            if let Some(verb) = batch.verbs().get(next) {
                frame::encode(*verb, batch.bytes(), &mut self.output);
                queue.mark_verb_sent();
            } else {
                frame::encode_end(&mut self.output);
                queue.mark_batch_sent();
            }
        }
    }
}

impl Transport for TcpTransport {
    const SPIN: Duration = Duration::ZERO;

    fn descriptor(&self) -> Arc<dyn AsFd + Send + Sync> {
        self.socket.clone()
    }

    fn check(&self, batch: &Batch) -> Result<(), &'static str> {
        batch.check(|region| self.reachable.contains(region))
    }

    fn send(&mut self, queue: &mut Queue) -> Result<(), Cause> {
        loop {
            if !self.has_backlog() {
                self.refill_output(queue);
            }
            if !self.has_backlog() {
                return Ok(());
            }
            match transferred((&*self.socket).write(&self.output[self.written..]))? {
                0 => return Ok(()),
                count => self.written += count,
            }
        }
    }

    fn receive(&mut self, queue: &mut Queue) -> Result<(), Cause> {
        let count = transferred((&*self.socket).read(&mut self.input))?;
        self.replies
            .scatter(&self.input[..count], queue)
            .ok_or("the memory server sent a malformed reply".into())
    }

    fn has_backlog(&self) -> bool {
        self.written < self.output.len()
    }
}

impl Drop for TcpTransport {
    fn drop(&mut self) {
        if self.creator.is_this_process() {
            let _ = self.socket.shutdown(Shutdown::Both);
        }
    }
}

/// The bytes that a call moved: 0 if it must be tried again later.
fn transferred(result: io::Result<usize>) -> Result<usize, Cause> {
    match result {
        Ok(0) => Err("the memory server closed the connection".into()),
        Ok(count) => Ok(count),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
        Err(error) => Err(format!("the connection to the memory server broke: {error}").into()),
    }
}

/// How much of the reply to the oldest batch has come.
#[derive(Default)]
struct Replies {
    verb: usize,
    bytes: usize,
}

impl Replies {
    /// Copies reply bytes to where their verbs want them, and completes each batch whose ACK arrives. None if `input`
    /// does not match the requests.
    fn scatter(&mut self, mut input: &[u8], queue: &mut Queue) -> Option<()> {
        while !input.is_empty() {
            let (batch, sent) = queue.oldest()?;
            let verb = batch.verbs().get(self.verb).copied();
            let (local, len) = match verb {
                Some(Verb::Write { .. }) => (0, 0),
                Some(verb) => (verb.span().1, verb.span().2),
                None => (0, ACK.len()),
            };
            let part = input.split_off(..input.len().min(len - self.bytes))?;
            if verb.is_some() {
                batch.bytes_mut()[local + self.bytes..][..part.len()].copy_from_slice(part);
            } else if !sent || !ACK[self.bytes..].starts_with(part) {
                return None;
            }
            self.bytes += part.len();
            if self.bytes == len {
                *self = Self { verb: verb.map_or(0, |_| self.verb + 1), bytes: 0 };
                if verb.is_none() {
                    queue.complete_oldest();
                }
            }
        }
        Some(())
    }
}
