//! A `shm` link, which executes each batch at once on the caller's thread.
//!
//! A batch succeeds only if the client's permit was valid both before and after it. A batch that only reads takes no
//! lock and makes no atomic update.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use super::control::Permit;
use super::writers::{Shard, Writers};
use crate::error::CLOSED;
use crate::regions::RegionSet;
use crate::{Batch, Completion, Link, LinkError, Memory, Posted, Progress, Ticket, Verb, View, ViewMut};

const REVOKED: &str = "the memory server has stopped, restarted or shut this client out";

pub(super) struct ShmLink(Arc<Mapping>);

/// The state of a link. Views share it, so it may outlive the link.
struct Mapping {
    memory: Memory,
    reachable: RegionSet,
    control: Memory,
    permit: Permit,
    writers: Writers,
    cause: OnceLock<&'static str>,
}

impl ShmLink {
    pub fn new(
        memory: Memory,
        reachable: RegionSet,
        control: Memory,
        permit: Permit,
        socket: UnixStream,
    ) -> Self {
        let writers = Writers::new(socket);
        Self(Arc::new(Mapping { memory, reachable, control, permit, writers, cause: OnceLock::new() }))
    }
}

impl Mapping {
    #[inline]
    fn is_open(&self) -> bool {
        !self.writers.is_closed() && self.permit.is_valid(&self.control)
    }

    /// Closes the link. If it was closed already, this returns the earlier cause.
    #[cold]
    fn close(&self, cause: &'static str) -> &'static str {
        let cause = self.cause.get_or_init(|| cause);
        self.writers.close();
        cause
    }

    #[inline]
    fn run(&self, verbs: &[Verb], buffer: &mut [u8]) -> Result<(), LinkError> {
        if !self.is_open() {
            return Err(LinkError { cause: self.close(REVOKED).into(), maybe_applied: false });
        }
        verbs.iter().for_each(|verb| self.memory.execute(*verb, buffer));
        // If the server has died or been replaced meanwhile, this batch may have read stale bytes, or written to
        // memory that nobody will read.
        if !self.permit.is_valid(&self.control) {
            return Err(LinkError { cause: self.close(REVOKED).into(), maybe_applied: true });
        }
        Ok(())
    }
}

impl Link for ShmLink {
    fn post(&self, mut batch: Batch) -> Posted {
        let mapping = &*self.0;
        let (verbs, buffer) = batch.parts();
        let mut writes = false;
        for verb in verbs.iter() {
            if let Err(fault) = verb.check(buffer.len(), |region| mapping.reachable.contains(region)) {
                return Posted::Done(Completion::refused(batch, mapping.close(fault)));
            }
            match *verb {
                Verb::Read { remote, len, .. } if verbs.len() > 1 => mapping.memory.prefetch(remote, len),
                Verb::Read { .. } => {}
                _ => writes = true,
            }
        }
        let shard = writes.then(|| mapping.writers.enter());
        let result = mapping.run(verbs, buffer);
        if let Some(shard) = shard {
            mapping.writers.leave(shard);
        }
        Posted::Done(Completion { batch, result })
    }

    fn poll(&self, ticket: Ticket, _: &mut Context<'_>) -> Poll<Completion> {
        panic!("{ticket:?} is from another link: shm issues none")
    }

    fn abandon(&self, _: Ticket) {}

    /// Nothing is ever pending on `shm`. This is where an idle client notices that its permit was revoked, and closes
    /// the link so that the server can finish fencing it.
    fn progress(&self) -> Progress {
        if !self.0.is_open() || super::has_hung_up(&self.0.writers.socket) {
            self.0.close(REVOKED);
        }
        Progress::default()
    }

    fn close(&self) {
        self.0.close(CLOSED);
    }

    fn is_closed(&self) -> bool {
        let closed = !self.0.is_open();
        if closed {
            self.0.close(REVOKED);
        }
        closed
    }

    fn view(&self, offset: u64, len: usize) -> Option<View> {
        View::new(self.0.clone(), offset, len)
            .filter(|_| self.0.reachable.covers(offset, len) && !self.is_closed())
    }

    fn view_mut(&self, offset: u64, len: usize) -> Option<ViewMut> {
        let writer = Arc::new(Writer { shard: self.0.writers.enter(), mapping: self.0.clone() });
        View::new(writer, offset, len)
            .filter(|_| self.0.reachable.covers(offset, len) && !self.is_closed())
            .map(ViewMut)
    }

    fn prefetch(&self, offset: u64, len: usize) {
        self.0.memory.prefetch(offset, len);
    }
}

impl Drop for ShmLink {
    fn drop(&mut self) {
        self.close();
    }
}

impl AsRef<Memory> for Mapping {
    fn as_ref(&self) -> &Memory {
        &self.memory
    }
}

/// Counts as a writer for as long as a mutable view lives, so that the server does not take the client for fenced.
struct Writer {
    mapping: Arc<Mapping>,
    shard: Shard,
}

impl AsRef<Memory> for Writer {
    fn as_ref(&self) -> &Memory {
        &self.mapping.memory
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.mapping.writers.leave(self.shard);
    }
}
