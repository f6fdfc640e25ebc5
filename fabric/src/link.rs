//! The traits that each fabric implements for a client.

use std::borrow::Cow;
use std::task::{Context, Poll};

use crate::{Batch, BufferPool, FabricError, LinkError, View, ViewMut};

/// What one client needs to reach any number of servers.
pub trait Fabric: Send + Sync {
    /// The buffers that this fabric's links accept.
    fn buffers(&self) -> &BufferPool;

    /// Begins a connection.
    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError>;

    /// Begins a connection to the server whose control address is `address`. On `verbs` the address helps to choose
    /// a device, and what one attempt learns about the server is used in the next.
    fn dial_toward(&self, _address: &str) -> Result<Box<dyn Dialing>, FabricError> {
        self.dial()
    }

    /// Why this host can reach none of its servers, if the fault is in its own hardware. It queries the device, so
    /// it is for readiness checks and not for each operation.
    fn trouble(&self) -> Option<FabricError> {
        None
    }
}

/// A connection that has been begun, and needs the server's answer to become a [`Link`].
pub trait Dialing: Send {
    /// What to pass to the server's [`Host::admit`](crate::Host::admit).
    fn offer(&self) -> Vec<u8>;

    /// Connects, blocking for a bounded time. `host` is the name or IP address, without a port, by which the
    /// control connection reached the server.
    fn finish(self: Box<Self>, answer: &[u8], host: &str) -> Result<Box<dyn Link>, FabricError>;
}

/// One connection to one server, shared by all threads of a process. Use it through [`InFlight`](crate::InFlight).
pub trait Link: Send + Sync {
    /// Queues a batch, or runs it at once. Never waits for the network, however much is queued.
    fn post(&self, batch: Batch) -> Posted;

    /// Asks for a batch's outcome. Once this has returned it, the ticket must not be used again.
    fn poll(&self, ticket: Ticket, cx: &mut Context<'_>) -> Poll<Completion>;

    /// Gives up a ticket without waiting. The batch is still sent, and goes back to its pool once no DMA can touch
    /// it.
    fn abandon(&self, ticket: Ticket);

    /// How many batches have been posted and completed. This advances even if nobody polls them.
    fn progress(&self) -> Progress;

    /// Fails every batch that is pending or posted later. Idempotent.
    fn close(&self);

    /// Whether the link was closed, by [`close`](Self::close) or by a failure.
    fn is_closed(&self) -> bool;

    /// The server's bytes without a copy, where the fabric maps them. Nobody may change them while the view
    /// lives. The range need not be aligned, and may span regions.
    fn view(&self, _offset: u64, _len: usize) -> Option<View> {
        None
    }

    /// Like [`view`](Self::view), for space that the caller alone reads and writes. The client cannot be
    /// fenced while the view lives.
    fn view_mut(&self, _offset: u64, _len: usize) -> Option<ViewMut> {
        None
    }

    /// Hints that this range is about to be read, so that on `shm` the cache misses of several batches overlap.
    fn prefetch(&self, _offset: u64, _len: usize) {}
}

/// Identifies a pending batch to the link on which it was posted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub u64);

/// What became of a posted batch.
#[derive(Debug)]
pub enum Posted {
    /// It has run or failed already.
    Done(Completion),
    /// It must be polled or abandoned.
    Pending(Ticket),
}

/// A batch that the link has finished with.
#[derive(Debug)]
pub struct Completion {
    /// The batch, with its verbs, and on success the bytes that they fetched.
    pub batch: Batch,
    /// Whether every verb took effect.
    pub result: Result<(), LinkError>,
}

impl Completion {
    /// A batch of which nothing was sent.
    pub(crate) fn refused(batch: Batch, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { batch, result: Err(LinkError { cause: cause.into(), maybe_applied: false }) }
    }
}

/// Counts of the batches that were ever [`Posted::Pending`], for a watchdog. Batches complete in order, so the link
/// is stuck if `completed` stays below an earlier value of `posted`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Batches posted.
    pub posted: u64,
    /// Batches that have succeeded or failed.
    pub completed: u64,
}
