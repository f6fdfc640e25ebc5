//! Dials a `tcp` link.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};

use super::Answer;
use super::frame::ACK;
use super::transport::TcpTransport;
use crate::error::Attempt;
use crate::pipeline::Pipeline;
use crate::token_listener::CONNECT_TIMEOUT;
use crate::{BufferPool, Dialing, Fabric, FabricError, FabricKind, Link, handshake};

pub(crate) struct TcpFabric(BufferPool);

impl TcpFabric {
    pub fn new() -> Self {
        Self(BufferPool::unregistered())
    }
}

impl Fabric for TcpFabric {
    fn buffers(&self) -> &BufferPool {
        &self.0
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        Ok(Box::new(TcpDialing))
    }
}

struct TcpDialing;

impl Dialing for TcpDialing {
    fn offer(&self) -> Vec<u8> {
        handshake::encode(FabricKind::Tcp, &())
    }

    fn finish(self: Box<Self>, answer: &[u8], host: &str) -> Result<Box<dyn Link>, FabricError> {
        let answer: Answer = handshake::decode(FabricKind::Tcp, answer)?;
        let socket = connect(host, &answer).attempting(format_args!(
            "reach the memory server's data port {} on {host} (is it running, and does a firewall allow it?)",
            answer.port
        ))?;
        Ok(Box::new(Pipeline::new(TcpTransport::new(socket, answer.reachable))))
    }
}

/// Tries each address of the host in turn. They share one timeout.
fn connect(host: &str, answer: &Answer) -> io::Result<TcpStream> {
    let addresses = (host.trim_matches(['[', ']']), answer.port).to_socket_addrs()?;
    let timeout = CONNECT_TIMEOUT / addresses.len().max(1) as u32;
    let mut outcome = Err(io::Error::other("the name has no address"));
    for address in addresses {
        outcome = outcome.or_else(|_| {
            let mut socket = TcpStream::connect_timeout(&address, timeout)?;
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(timeout))?;
            socket.write_all(&answer.token)?;
            let mut reply = [0; ACK.len()];
            match socket.read_exact(&mut reply) {
                Ok(()) if reply == ACK => socket.set_nonblocking(true).map(|()| socket),
                Err(error) if error.kind() == ErrorKind::WouldBlock => Err(ErrorKind::TimedOut.into()),
                _ => Err(io::Error::other("it turned this client away")),
            }
        });
    }
    outcome
}
