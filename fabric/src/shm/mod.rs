//! The `shm` fabric: verbs on one host. The client maps the server's memory and executes the verbs itself.
//!
//! The client connects to a Unix socket, presents the one-time token from the answer, and receives two descriptors:
//! the memory, and the [`control`] page. A mapping cannot be taken away from a process, which has two consequences.
//!
//! - The server cannot force a client to stop writing. It can only ask, and learn from the socket that the client has
//!   stopped: the client shuts the socket down once none of its threads can still be writing, and the kernel does
//!   when the process dies.
//! - A client could go on using the memory of a server that has gone. So it checks the control page before and after
//!   each batch.

mod client;
mod control;
mod descriptors;
mod host;
mod link;
mod robust;
mod writers;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{MemfdFlags, Mode, SealFlags};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use serde::{Deserialize, Serialize};

pub(crate) use client::ShmFabric;
pub(crate) use host::ShmHost;

use crate::regions::RegionSet;
use crate::token_listener::OneTimeToken;

#[derive(Serialize, Deserialize)]
struct Answer {
    /// The socket's name in the abstract namespace.
    socket: String,
    token: OneTimeToken,
    permit: control::Permit,
    reachable: RegionSet,
}

/// Creates shared memory. A memfd leaves no file behind, and the size of `/dev/shm` does not limit it. It is sealed
/// so that no client can shrink it, which would crash every process that has it mapped.
fn sealed_memfd(bytes: u64) -> io::Result<File> {
    let file =
        File::from(rustix::fs::memfd_create("farleaf", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    rustix::fs::fchmod(&file, Mode::RUSR | Mode::WUSR)?;
    file.set_len(bytes)?;
    rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

/// Whether the other end has shut the socket, or died. Does not block.
fn has_hung_up(socket: impl AsFd) -> bool {
    matches!(recv(socket, &mut [0; 64], RecvFlags::DONTWAIT), Ok((0, _)) | Err(Errno::CONNRESET))
}
