//! Keeps a loopback port for a child process, also while that child is being restarted.
//!
//! The reservation binds the port and never listens. Linux then does not hand the port to anybody who asks for a
//! free one. The child can still bind it by number, because both sockets have `SO_REUSEADDR`. While the child is
//! down, connections are refused, just as they are by a host whose server is down.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self as unix, UnixDatagram};

use rustix::net::{AddressFamily, SocketFlags, SocketType};

/// A port of 127.0.0.1, held until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    address: SocketAddr,
    _socket: OwnedFd,
    /// An abstract Unix socket that is named after the port. `SO_REUSEADDR` would let a second reservation
    /// bind the port, but it cannot bind this name.
    _name: UnixDatagram,
}

impl Reservation {
    /// Reserves `port`, or a free one if it is 0.
    pub fn new(port: u16) -> io::Result<Self> {
        let socket =
            rustix::net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        rustix::net::sockopt::set_socket_reuseaddr(&socket, true)?;
        rustix::net::bind(&socket, &SocketAddr::from((Ipv4Addr::LOCALHOST, port)))?;
        let address = SocketAddr::try_from(rustix::net::getsockname(&socket)?)?;
        let name = unix::SocketAddr::from_abstract_name(format!("farleaf-port-{}", address.port()))?;
        Ok(Self { address, _socket: socket, _name: UnixDatagram::bind_addr(&name)? })
    }

    /// Where the child is to listen.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_listener_can_come_and_go_but_not_a_second_holder() {
        let held = Reservation::new(0).unwrap();
        assert_eq!(Reservation::new(held.address().port()).unwrap_err().kind(), io::ErrorKind::AddrInUse);
        for _ in 0..2 {
            let refusal = TcpStream::connect(held.address()).unwrap_err();
            assert_eq!(refusal.kind(), io::ErrorKind::ConnectionRefused);
            let _listener = TcpListener::bind(held.address()).unwrap();
            TcpStream::connect(held.address()).unwrap();
        }
    }
}
