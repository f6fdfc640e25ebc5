//! The lifecycle of every server: it starts, serves, drains and exits.
//!
//! The HTTP port opens first. So a server that is still recovering, or waiting for other servers, answers
//! that it is alive but not ready. A request to `/drain` stops the serving, but the process exits only on a
//! signal. If it exited by itself, a service manager could restart it and undo the drain.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use clap::Args;
use clap::builder::BoolishValueParser;
use farleaf_common::{Channel, Result, Runtime, System, Token, net};
use serde::Serialize;
use tracing::level_filters::LevelFilter;

use super::http;
use super::listen::{Exposure, Port};
use super::process::{self, Stop};
use super::state::{Phase, Role, State};
use crate::flags::LogFlags;

/// A server prints one line of JSON to standard output once it serves. The line begins with this.
pub const READY_LINE_START: &str = r#"{"started":"#;

#[derive(Serialize)]
struct ReadyLine<'a> {
    started: &'a str,
    address: &'a str,
    http: String,
}

/// The flags of every role.
#[derive(Args)]
pub struct ServerFlags {
    /// Where to serve /metrics, /alive, /ready and /drain. By default the role's own port of 127.0.0.1, or a
    /// free one if that is taken.
    #[arg(long, env = "FARLEAF_HTTP", value_name = "HOST:PORT")]
    http: Option<String>,
    /// Listen beyond loopback even without a token or password.
    #[arg(long, env = "FARLEAF_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,
    /// Stop when standard input ends.
    #[arg(long, hide = true)]
    supervised: bool,
    #[command(flatten)]
    log: LogFlags,
}

impl ServerFlags {
    /// Where a port may listen. Without a secret or `--insecure` that is only loopback, and `how_to_secure`
    /// goes into the error.
    pub fn exposure(&self, has_secret: bool, how_to_secure: &'static str) -> Exposure {
        if has_secret || self.insecure { Exposure::Network } else { Exposure::LoopbackUntil(how_to_secure) }
    }

    /// The same, for a port that the cluster token protects.
    pub fn exposure_with_token(&self, token: &Token) -> Exposure {
        self.exposure(!token.is_empty(), "set a token with FARLEAF_TOKEN or --token-file")
    }
}

/// What every server process has, whatever its role: a runtime, signal handlers and the HTTP port.
pub struct Lifecycle {
    pub system: Arc<System>,
    pub token: Token,
    state: Arc<State>,
    http: SocketAddr,
    stop: Stop,
}

impl Lifecycle {
    /// Sets the process up, and opens its HTTP port.
    pub fn start(name: &'static str, default_http: u16, flags: &ServerFlags, token: Token) -> Result<Self> {
        flags.log.start(LevelFilter::INFO);
        process::exit_on_panic();
        process::raise_limits();
        let system = System::start(token.clone())?;
        let stop = Stop::on_signals(&system)?;
        if flags.supervised {
            stop.with_supervisor();
        }
        let port = match &flags.http {
            Some(address) => Port::bind("--http", address, flags.exposure_with_token(&token))?,
            None => Port::bind_or_any("--http", default_http)?,
        };
        let (state, http) = (Arc::new(State::new(name)), port.address);
        let server = http::HttpServer::new(state.clone(), token.clone(), system.random());
        system.spawn_boxed(Box::pin(server.serve(port.into_listener(&system)?)));
        Ok(Self { system, token, state, http, stop })
    }

    /// Accepts connections on `port`, and passes to `serve` those whose peer proves that it has the token.
    pub fn serve(&self, port: Port, serve: impl Fn(Channel) + Send + Sync + 'static) -> Result<()> {
        self.system.spawn_boxed(Box::pin(net::accept(
            port.into_listener(&self.system)?,
            self.token.clone(),
            serve,
        )));
        Ok(())
    }

    /// Waits for `starting` to give a running server, serves until a signal, a drain request or a failure,
    /// and then drains it.
    pub fn run(&self, address: &str, starting: impl Future<Output = Result<Box<dyn Role>>>) -> Result<()> {
        let (state, http) = (&self.state, self.http);
        tracing::info!(address, %http, version = env!("CARGO_PKG_VERSION"), "the {} is starting", state.name);
        self.system.handle().block_on(async {
            let role = tokio::select! {
                role = starting => role?,
                () = self.stop.asked() => return Ok(()),
            };
            let role = state.role.get_or_init(|| role);
            state.phase.send_replace(Phase::Serving);
            print_ready_line(&ReadyLine { started: state.name, address, http: http.to_string() });

            let stays_up_after_drain = tokio::select! {
                () = state.drain_requested.notified() => true,
                () = self.stop.asked() => false,
                () = role.failed() => false,
            };
            state.phase.send_replace(Phase::Draining);
            tracing::info!("draining");
            let outcome = role.drain().await.inspect(|()| tracing::info!("drained"));
            state.phase.send_replace(Phase::Drained(outcome.clone()));
            if stays_up_after_drain {
                self.stop.asked().await;
            }
            outcome
        })
    }
}

/// A failure to print is ignored: a server must work even if its standard output is closed.
fn print_ready_line(line: &ReadyLine) {
    if let Ok(line) = serde_json::to_string(line) {
        let _ = std::io::stdout().write_all((line + "\n").as_bytes());
    }
}
