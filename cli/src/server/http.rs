//! The HTTP port, with `/alive`, `/ready`, `/metrics` and `/drain`. Each connection carries one request, and
//! request bodies are ignored.
//!
//! HTTP is not encrypted, so a drain request must not contain the token. Instead the server answers with a
//! challenge, and the client repeats the request with an HMAC of it. The challenge stays the same for the
//! life of the process. That is safe against replay, because a process drains only once.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::{Result, Token, net};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::metrics;
use super::state::State;

const HEAD_BYTES_MAX: usize = 8 << 10;
const HEADERS_MAX: usize = 64;
const IO_TIMEOUT: Duration = Duration::from_secs(5);

/// The authentication scheme. In `WWW-Authenticate` the challenge follows it, and in `Authorization` the
/// proof does.
pub const SCHEME: &str = "Farleaf ";
/// The purpose that is mixed into the proof, so that it is valid for nothing but a drain.
pub const DRAIN: &str = "drain";

pub struct HttpServer {
    state: Arc<State>,
    token: Token,
    challenge: String,
}

#[derive(Debug, PartialEq)]
struct Request {
    method: String,
    path: String,
    proof: Option<Vec<u8>>,
    is_from_browser: bool,
}

struct Response {
    status: &'static str,
    header: String,
    body: String,
}

impl Response {
    fn new(status: &'static str, line: impl std::fmt::Display) -> Self {
        Self { status, header: String::new(), body: format!("{line}\n") }
    }

    fn of(outcome: Result<()>, success: &str) -> Self {
        outcome.map_or_else(
            |error| Self::new("503 Service Unavailable", error),
            |()| Self::new("200 OK", success),
        )
    }

    fn with(self, name: &str, value: &str) -> Self {
        Self { header: format!("{name}: {value}\r\n"), ..self }
    }

    fn into_text(self, with_body: bool) -> String {
        let Self { status, header, body } = self;
        format!(
            "HTTP/1.1 {status}\r\n{header}Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if with_body { &body } else { "" }
        )
    }
}

impl HttpServer {
    pub fn new(state: Arc<State>, token: Token, random: u64) -> Self {
        Self { state, token, challenge: format!("{random:016x}") }
    }

    pub async fn serve(self, listener: TcpListener) {
        let server = Arc::new(self);
        net::accept_unauthenticated(listener, move |stream, _| {
            Box::pin(server.clone().serve_connection(stream))
        })
        .await;
    }

    async fn serve_connection(self: Arc<Self>, mut stream: TcpStream) {
        let Ok(request) = timeout(IO_TIMEOUT, read_request(&mut stream)).await else { return };
        let text = match request {
            Some(request) => self.answer(&request).await.into_text(request.method != "HEAD"),
            None => Response::new("400 Bad Request", "this port takes HTTP requests of up to 8 KiB")
                .into_text(true),
        };
        let _ = timeout(IO_TIMEOUT, async {
            stream.write_all(text.as_bytes()).await?;
            stream.shutdown().await?;
            // Closing a socket that has unread bytes resets the connection, and the client could then lose
            // the response.
            while stream.read(&mut [0; 512]).await? > 0 {}
            std::io::Result::Ok(())
        })
        .await;
    }

    async fn answer(&self, request: &Request) -> Response {
        let wrong_method = |allowed| {
            Response::new("405 Method Not Allowed", format_args!("use {allowed}")).with("Allow", allowed)
        };
        match (&*request.method, &*request.path) {
            ("GET" | "HEAD", "/alive") => Response::new("200 OK", "alive"),
            ("GET" | "HEAD", "/ready") => Response::of(self.state.readiness(), "ready"),
            ("GET" | "HEAD", "/metrics") => {
                let state = self.state.clone();
                let body = metrics::render(move |page| state.write_metrics(page));
                Response { status: "200 OK", header: String::new(), body }
            }
            (_, "/alive" | "/ready" | "/metrics") => wrong_method("GET, HEAD"),
            ("POST", "/drain") => self.drain(request).await,
            (_, "/drain") => wrong_method("POST"),
            _ => Response::new("404 Not Found", "try /alive, /ready or /metrics"),
        }
    }

    async fn drain(&self, request: &Request) -> Response {
        // Any web page can make a browser send a POST to loopback. Browsers mark such requests with `Origin`.
        if request.is_from_browser {
            return Response::new("403 Forbidden", "a web page may not drain a server");
        }
        let is_proved = match &request.proof {
            Some(proof) => self.token.accepts(DRAIN, self.challenge.as_bytes(), proof),
            None => self.token.is_empty(),
        };
        if !is_proved {
            let refusal = "the cluster token is wrong; run `farleaf drain` with the server's FARLEAF_TOKEN or --token-file";
            return Response::new("401 Unauthorized", refusal)
                .with("WWW-Authenticate", &format!("{SCHEME}{}", self.challenge));
        }
        Response::of(self.state.drain().await, "drained")
    }
}

/// Reads the request line and headers. Returns `None` if they are not HTTP, are too long, or end early.
async fn read_request(stream: &mut (impl AsyncRead + Unpin)) -> Option<Request> {
    let (mut head, mut stream) = (Vec::with_capacity(512), stream.take(HEAD_BYTES_MAX as u64));
    while stream.read_buf(&mut head).await.ok()? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&head).ok()?.is_complete() {
            let header = |name| request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            return Some(Request {
                method: request.method?.to_owned(),
                path: request.path?.split('?').next()?.to_owned(),
                proof: header("Authorization")
                    .and_then(|header| unhex(header.value.strip_prefix(SCHEME.as_bytes())?)),
                is_from_browser: header("Origin").is_some(),
            });
        }
    }
    None
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(text: &[u8]) -> Option<Vec<u8>> {
    text.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect()
}
