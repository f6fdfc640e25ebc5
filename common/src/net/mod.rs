//! Control connections over TCP: a handshake that proves the cluster token, then frames.
//!
//! A peer without the token costs one small task for a few seconds at most, and learns only the protocol version.

mod frames;
mod handshake;
mod reservation;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;

pub use frames::FRAME_BYTES_MAX;
pub use handshake::PROTOCOL_VERSION;
pub use reservation::Reservation;

use crate::{BoxFuture, Channel, ErrorKind, Result, Token};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const UNAUTHENTICATED_MAX: usize = 512;

/// The host part of `host:port`, without the brackets of an IPv6 address.
pub fn host_of(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}

pub(crate) async fn connect(address: String, token: Token) -> Result<Channel> {
    let connecting = async {
        let mut stream = TcpStream::connect(&address).await.map_err(|error| match error.kind() {
            std::io::ErrorKind::InvalidInput => {
                ErrorKind::InvalidInput.because("an address has the form host:port")
            }
            _ => ErrorKind::Unavailable.because(error),
        })?;
        handshake::as_client(&mut stream, &token).await?;
        Ok(frames::start(stream))
    };
    let silent =
        |_| Err(ErrorKind::Unavailable.because(format_args!("no answer within {HANDSHAKE_TIMEOUT:?}")));
    timeout(HANDSHAKE_TIMEOUT, connecting).await.unwrap_or_else(silent)
}

/// Hands `serve` every connection that proves `token`. It runs on tokio until it is dropped.
pub async fn accept(listener: TcpListener, token: Token, serve: impl Fn(Channel) + Send + Sync + 'static) {
    let shared = Arc::new((token, serve));
    accept_unauthenticated(listener, move |mut stream, peer| {
        let shared = shared.clone();
        Box::pin(async move {
            let (token, serve) = &*shared;
            match timeout(HANDSHAKE_TIMEOUT, handshake::as_server(&mut stream, token)).await {
                Ok(Ok(())) => serve(frames::start(stream)),
                Ok(Err(error)) => tracing::debug!(%peer, %error, "refused a connection"),
                Err(_) => tracing::debug!(%peer, "closed a silent connection"),
            }
        })
    })
    .await;
}

/// Runs `handle` as a task for each new connection. When too many of these tasks are running, the oldest is
/// aborted. So silent peers can neither use up memory nor keep others out.
pub async fn accept_unauthenticated(
    listener: TcpListener,
    handle: impl Fn(TcpStream, SocketAddr) -> BoxFuture<()>,
) {
    let mut tasks = VecDeque::<JoinHandle<()>>::new();
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                tasks.retain(|task| !task.is_finished());
                tasks.push_back(tokio::spawn(handle(stream, peer)));
                if tasks.len() > UNAUTHENTICATED_MAX {
                    tasks.pop_front().inspect(JoinHandle::abort);
                }
            }
            Err(error) => {
                // Most likely out of file descriptors, which passes as other connections close.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
