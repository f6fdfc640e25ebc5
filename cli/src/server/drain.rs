//! `farleaf drain`: asks a server to drain through its HTTP port, and answers the server's challenge with the
//! cluster token.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use clap::Args;
use farleaf_text::parse_duration;

use super::http::{DRAIN, SCHEME, hex};
use crate::exit::{Failure, Outcome};
use crate::flags::TokenFlags;

const RESPONSE_BYTES_MAX: u64 = 8 << 10;

#[derive(Args)]
pub struct DrainArgs {
    /// The server's HTTP address.
    #[arg(value_name = "HOST:PORT")]
    http: String,
    /// How long to wait for the server.
    #[arg(long, env = "FARLEAF_TIMEOUT", value_name = "TIME", value_parser = parse_duration, default_value = "60s")]
    timeout: Duration,
    #[command(flatten)]
    token: TokenFlags,
}

struct Response {
    status: u16,
    challenge: Option<Vec<u8>>,
    body: String,
}

impl DrainArgs {
    pub fn run(self) -> Outcome {
        let token = self.token.token()?;
        let mut response = self.post("")?;
        if let Some(challenge) = &response.challenge {
            response =
                self.post(&format!("Authorization: {SCHEME}{}\r\n", hex(&token.proof(DRAIN, challenge))))?;
        }
        match response.status {
            200 => Ok(()),
            _ => Err(Failure::other(format_args!("{} has not drained: {}", self.http, response.body.trim()))),
        }
    }

    fn post(&self, header: &str) -> Outcome<Response> {
        let bytes = self.exchange(header).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidInput => {
                Failure::usage(format_args!("cannot reach {:?}: {error}", self.http))
            }
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Failure::other(format_args!(
                "{} did not answer in time, and may still be draining",
                self.http
            )),
            _ => Failure::other(format_args!(
                "cannot reach {}: {error}; give a server's --http address",
                self.http
            )),
        })?;
        parse(&bytes).ok_or_else(|| {
            Failure::other(format_args!(
                "{} does not speak HTTP; give the server's --http address",
                self.http
            ))
        })
    }

    fn exchange(&self, header: &str) -> io::Result<Vec<u8>> {
        let end = Instant::now() + self.timeout;
        let left = || {
            Some(end.saturating_duration_since(Instant::now()))
                .filter(|left| !left.is_zero())
                .ok_or(io::ErrorKind::TimedOut)
        };
        let mut connected = Err(io::ErrorKind::NotFound.into());
        for address in self.http.to_socket_addrs()? {
            connected = connected.or_else(|_| TcpStream::connect_timeout(&address, left()?));
        }
        let (mut stream, mut bytes) = (connected?, Vec::new());
        let peer = stream.peer_addr()?;
        stream.set_read_timeout(Some(left()?))?;
        stream.write_all(
            format!("POST /drain HTTP/1.1\r\nHost: {peer}\r\n{header}Content-Length: 0\r\n\r\n").as_bytes(),
        )?;
        stream.take(RESPONSE_BYTES_MAX).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

fn parse(bytes: &[u8]) -> Option<Response> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(head_bytes) = response.parse(bytes).ok()? else { return None };
    let challenge =
        response.headers.iter().find(|header| header.name.eq_ignore_ascii_case("WWW-Authenticate"));
    Some(Response {
        status: response.code?,
        challenge: challenge
            .and_then(|header| header.value.strip_prefix(SCHEME.as_bytes()))
            .map(<[u8]>::to_vec),
        body: String::from_utf8_lossy(&bytes[head_bytes..]).into_owned(),
    })
}
