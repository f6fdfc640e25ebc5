//! Dials a `shm` link.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::link::ShmLink;
use super::{Answer, descriptors};
use crate::error::Attempt;
use crate::token_listener::CONNECT_TIMEOUT;
use crate::{BufferPool, Dialing, Fabric, FabricError, FabricKind, Link, Memory, REGION_BYTES, handshake};

pub(crate) struct ShmFabric(BufferPool);

impl ShmFabric {
    pub fn new() -> Self {
        Self(BufferPool::unregistered())
    }
}

impl Fabric for ShmFabric {
    fn buffers(&self) -> &BufferPool {
        &self.0
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        Ok(Box::new(ShmDialing))
    }
}

struct ShmDialing;

impl Dialing for ShmDialing {
    fn offer(&self) -> Vec<u8> {
        handshake::encode(FabricKind::Shm, &())
    }

    fn finish(self: Box<Self>, answer: &[u8], host: &str) -> Result<Box<dyn Link>, FabricError> {
        let answer: Answer = handshake::decode(FabricKind::Shm, answer)?;
        let (socket, [memory, control]) = connect(&answer).attempting(format_args!(
            "share memory with the server on {host} (from another host or container, use the tcp fabric)"
        ))?;
        let (memory, control) = (Memory::shared(&memory)?.prefer_huge_pages(), Memory::shared(&control)?);
        if memory.len() != answer.reachable.0.len() as u64 * REGION_BYTES || !answer.permit.fits(&control) {
            return Err(handshake::malformed());
        }
        Ok(Box::new(ShmLink::new(memory, answer.reachable, control, answer.permit, socket)))
    }
}

fn connect(answer: &Answer) -> io::Result<(UnixStream, [File; 2])> {
    let socket =
        rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    let mut socket = UnixStream::from(socket);
    // The write timeout bounds `connect` too, which waits while a frozen server's backlog is full.
    socket.set_write_timeout(Some(CONNECT_TIMEOUT))?;
    socket.set_read_timeout(Some(CONNECT_TIMEOUT))?;
    let address = SocketAddrUnix::new_abstract_name(answer.socket.as_bytes())?;
    rustix::io::retry_on_intr(|| rustix::net::connect(&socket, &address))?;
    socket.write_all(&answer.token)?;
    let files = descriptors::receive(&socket)?;
    Ok((socket, files))
}
