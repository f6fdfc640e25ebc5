//! Binds the servers' ports. A port that no token or password protects may listen only on loopback, unless
//! the operator gives `--insecure`.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};

use farleaf_common::net::host_of;
use farleaf_common::{ErrorKind, Result, System};

/// The standard library's backlog of 128 overflows when many clients reconnect at once after a restart.
const BACKLOG: i32 = 4096;

/// Whether a port may be bound to more than loopback.
#[derive(Clone, Copy)]
pub enum Exposure {
    Network,
    /// Only loopback. The string tells the operator how to protect the port, so that it may face the network.
    LoopbackUntil(&'static str),
}

/// A bound port.
pub struct Port {
    listener: TcpListener,
    pub address: SocketAddr,
}

impl Port {
    /// Binds the first address that `text`, a `host:port`, resolves to and that works. `flag` names the
    /// setting in errors.
    pub fn bind(flag: &str, text: &str, exposure: Exposure) -> Result<Self> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::InvalidInput => ErrorKind::InvalidInput.because(format_args!(
                "{flag} takes HOST:PORT, such as 127.0.0.1:7470 or [::1]:7470, not {text:?}"
            )),
            _ => ErrorKind::Setup
                .because(format_args!("cannot listen on {text}: {error}; choose another {flag}")),
        };
        let addresses: Vec<_> = text.to_socket_addrs().map_err(failed)?.collect();
        if let Exposure::LoopbackUntil(how_to_secure) = exposure
            && !addresses.iter().all(|address| address.ip().to_canonical().is_loopback())
        {
            return Err(ErrorKind::InvalidInput.because(format_args!(
                "{flag} {text} would be open to anybody on the network; {how_to_secure}, or allow that with --insecure"
            )));
        }
        Self::new(&addresses).map_err(failed)
    }

    /// Binds `port` of loopback, or a free one if another server on this host has it.
    pub fn bind_or_any(flag: &str, port: u16) -> Result<Self> {
        Self::new(&[port, 0].map(|port| (Ipv4Addr::LOCALHOST, port).into())).map_err(|error| {
            ErrorKind::Setup.because(format_args!("cannot listen on loopback: {error}; set {flag}"))
        })
    }

    fn new(addresses: &[SocketAddr]) -> io::Result<Self> {
        let listener = TcpListener::bind(addresses)?;
        rustix::net::listen(&listener, BACKLOG)?;
        listener.set_nonblocking(true)?;
        Ok(Self { address: listener.local_addr()?, listener })
    }

    /// Registers the port with the runtime of `system`.
    pub fn into_listener(self, system: &System) -> Result<tokio::net::TcpListener> {
        let _inside = system.handle().enter();
        tokio::net::TcpListener::from_std(self.listener).map_err(|error| ErrorKind::Setup.because(error))
    }
}

/// The address that the server gives to clients: `advertise`, or else the host in `listen`. If no port is
/// named, it is that of `bound`, since `listen` may have asked for any free one.
pub fn advertised(advertise: Option<&str>, listen: &str, bound: SocketAddr) -> Result<String> {
    let text = advertise.unwrap_or_else(|| host_of(listen));
    let is_bare_ipv6 = text.parse::<Ipv6Addr>().is_ok();
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !is_bare_ipv6 && !text.ends_with(']') => (host, port.parse().unwrap_or(0)),
        _ => (text, bound.port()),
    };
    let host = host.trim_matches(['[', ']']);
    let is_name = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    match host.parse::<std::net::IpAddr>() {
        Ok(ip) if ip.is_unspecified() => Err(ErrorKind::InvalidInput
            .because(format_args!("clients cannot connect to {ip}; name this host with --advertise HOST"))),
        Ok(ip) if port != 0 => Ok(SocketAddr::new(ip, port).to_string()),
        Err(_) if port != 0 && is_name => Ok(format!("{host}:{port}")),
        _ => Err(ErrorKind::InvalidInput
            .because(format_args!("--advertise takes HOST or HOST:PORT, not {text:?}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_advertised_address_is_one_that_clients_can_dial() {
        let bound = "127.0.0.1:7471".parse().unwrap();
        for (advertise, listen, expected) in [
            (None, "127.0.0.1:0", "127.0.0.1:7471"),
            (None, "[::1]:7471", "[::1]:7471"),
            (None, "localhost:7471", "localhost:7471"),
            (Some("node-1.example"), "0.0.0.0:7471", "node-1.example:7471"),
            (Some("node-1:9000"), "0.0.0.0:7471", "node-1:9000"),
            (Some("2001:db8::1"), "[::]:7471", "[2001:db8::1]:7471"),
            (Some("[2001:db8::1]"), "[::]:7471", "[2001:db8::1]:7471"),
            (Some("[2001:db8::1]:9000"), "[::]:7471", "[2001:db8::1]:9000"),
        ] {
            assert_eq!(advertised(advertise, listen, bound).unwrap(), expected);
        }
        for advertise in
            [None, Some(""), Some("::"), Some("a:0"), Some("a:65536"), Some("a b"), Some("tcp://a:1")]
        {
            let error = advertised(advertise, "0.0.0.0:7471", bound).unwrap_err();
            assert!(error.to_string().contains("--advertise"), "{error}");
        }
    }
}
