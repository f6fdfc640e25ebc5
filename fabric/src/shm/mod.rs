//! Verbs on one host: the client maps the server's memory and carries them out itself.
//!
//! The client connects to a Unix socket, shows the pass from the answer, and receives two descriptors: the
//! memory, and the [`control`] page. A mapping cannot be taken away, which has two consequences.
//!
//! - The server cannot fence a client, only learn that it has stopped. The socket says so: the client shuts it
//!   once no thread of its own can still be writing, and the kernel does when the process dies.
//! - A client could go on using the memory of a server that has gone. So it checks the control page before and
//!   after each batch.

mod client;
mod control;
mod handover;
mod host;
mod link;
mod writers;

use std::os::fd::AsFd;

use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use serde::{Deserialize, Serialize};

pub(crate) use client::ShmFabric;
pub(crate) use host::ShmHost;

use crate::door::Pass;
use crate::regions::Reach;

#[derive(Serialize, Deserialize)]
struct Answer {
    /// The socket's name in the abstract namespace.
    socket: String,
    pass: Pass,
    permit: control::Permit,
    reach: Reach,
}

/// Whether the other end has shut the socket, or died. Does not block.
fn has_hung_up(socket: impl AsFd) -> bool {
    matches!(recv(socket, &mut [0; 64], RecvFlags::DONTWAIT), Ok((0, _)) | Err(Errno::CONNRESET))
}
