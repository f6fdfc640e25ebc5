//! One-sided verbs for Farleaf over RDMA, shared memory and TCP.
//!
//! A *fabric* carries READ, WRITE, compare-and-swap and fetch-and-add to a memory server. The server's side is a
//! [`Host`]: some [`Memory`], and a way to admit and fence clients. A client has one [`Fabric`], which lends it
//! [`Batch`]es and dials a [`Link`] to each server. A batch is a list of verbs with a buffer, and takes one round
//! trip. To *fence* a client is to make sure that nothing more from it can reach the memory.
//!
//! Callers may assume this much on every fabric, and no more:
//!
//! - The words of one READ or WRITE arrive in any order. An aligned word does not tear, except on soft-RoCE.
//! - On one link, whatever follows a WRITE happens after it, and a READ after an atomic happens after it. A WRITE or
//!   atomic may overtake an earlier READ or atomic. Nothing is ordered across links.
//! - A WRITE's completion does not mean that the server's CPU can see it. Only a later READ or atomic on the same
//!   link proves that.
//! - Batches complete in the order of posting. A failed one may have landed in part, and closes its link.
//!
//! Authentication, deadlines and reconnection are left to the caller. It carries the client's *offer* and the
//! server's *answer* over its own control connection, and its watchdog closes a link that makes no [`Progress`].
//!
//! The three fabrics are in `shm`, `tcp` and `verbs`. The last two share `pipeline`, which queues batches, and
//! `executor`, which decides what thread does the I/O. The crate has no global runtime or thread pool: every thread
//! that it starts belongs to one host or one link.

mod batch;
mod copy;
mod error;
mod executor;
mod fork;
mod handshake;
mod host;
mod in_flight;
mod link;
mod memory;
mod options;
mod pipeline;
#[cfg_attr(not(feature = "verbs"), expect(dead_code, reason = "only verbs registers"))]
mod pool;
pub mod rdma;
mod regions;
mod shm;
mod tcp;
mod token_listener;
mod verb;
#[cfg_attr(not(feature = "verbs"), path = "verbs/absent.rs")]
mod verbs;
mod view;

use std::sync::Arc;

pub use batch::Batch;
pub use copy::prefetch_value;
pub use error::{FabricError, LinkError};
pub use executor::block_on;
pub use host::{Attachment, Host};
pub use in_flight::InFlight;
pub use link::{Completion, Dialing, Fabric, Link, Posted, Progress, Ticket};
pub use memory::Memory;
pub use options::{FabricKind, HostOptions, VerbsOptions};
pub use pool::{BufferPool, Role};
pub use verb::Verb;
pub use view::{View, ViewMut};

/// The size of a region. A server's memory is a whole number of them, and no verb spans two.
pub const REGION_BYTES: u64 = 16 << 20;

/// Opens the client side of a fabric.
pub fn open(kind: FabricKind, verbs: &VerbsOptions) -> Result<Arc<dyn Fabric>, FabricError> {
    match kind {
        FabricKind::Shm => Ok(Arc::new(shm::ShmFabric::new())),
        FabricKind::Tcp => Ok(Arc::new(tcp::TcpFabric::new())),
        FabricKind::Verbs => verbs::open(verbs),
    }
}

/// Reserves a memory server's memory and starts to serve it. No region is exposed yet.
pub fn host(options: &HostOptions) -> Result<Arc<dyn Host>, FabricError> {
    match options.kind {
        FabricKind::Shm => Ok(Arc::new(shm::ShmHost::new(options)?)),
        FabricKind::Tcp => Ok(Arc::new(tcp::TcpHost::new(options)?)),
        FabricKind::Verbs => verbs::host(options),
    }
}
