//! The life of every server: it starts, serves, drains and exits.
//!
//! The HTTP port opens first, so that a server which is recovering, or waiting for the others, is seen to
//! be alive and not ready. A drain request ends the serving, but only a signal ends the process: whatever
//! restarts servers would otherwise undo the drain.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use clap::Args;
use clap::builder::BoolishValueParser;
use farleaf_common::{Channel, Result, Runtime, System, Token, net};
use serde::Serialize;
use tracing::level_filters::LevelFilter;

use super::http;
use super::listen::{Port, Reach};
use super::process::{self, Stop};
use super::state::{Phase, Role, State};
use crate::flags::LogFlags;

/// How the one line begins that a server prints, once it has started.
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
    /// How far a port may reach, given whether it has a secret and how it would get one.
    pub fn reach(&self, has_secret: bool, remedy: &'static str) -> Reach {
        if has_secret || self.insecure { Reach::Network } else { Reach::LoopbackUntil(remedy) }
    }

    /// How far a port may reach that the cluster token guards.
    pub fn reach_with(&self, token: &Token) -> Reach {
        self.reach(!token.is_empty(), "set a token with FARLEAF_TOKEN or --token-file")
    }
}

/// A server process.
pub struct Life {
    pub system: Arc<System>,
    pub token: Token,
    state: Arc<State>,
    http: SocketAddr,
    stop: Stop,
}

impl Life {
    /// Sets the process up, and opens its HTTP port.
    pub fn begin(name: &'static str, default_http: u16, flags: &ServerFlags, token: Token) -> Result<Self> {
        flags.log.start(LevelFilter::INFO);
        process::exit_on_panic();
        process::raise_limits();
        let system = System::start(token.clone())?;
        let stop = Stop::on_signals(&system)?;
        if flags.supervised {
            stop.with_supervisor();
        }
        let port = match &flags.http {
            Some(address) => Port::bind("--http", address, flags.reach_with(&token))?,
            None => Port::prefer("--http", default_http)?,
        };
        let (state, http) = (Arc::new(State::new(name)), port.address);
        let site = http::Site::new(state.clone(), token.clone(), system.random());
        system.spawn_boxed(Box::pin(site.serve(port.into_listener(&system)?)));
        Ok(Self { system, token, state, http, stop })
    }

    /// Hands `serve` the connections to `port` that prove the token.
    pub fn serve(&self, port: Port, serve: impl Fn(Channel) + Send + Sync + 'static) -> Result<()> {
        self.system.spawn_boxed(Box::pin(net::accept(
            port.into_listener(&self.system)?,
            self.token.clone(),
            serve,
        )));
        Ok(())
    }

    /// Runs the role that `starting` gives until the process is told to stop.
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
            announce(&ReadyLine { started: state.name, address, http: http.to_string() });

            let lingers = tokio::select! {
                () = state.drain_wanted.notified() => true,
                () = self.stop.asked() => false,
                () = role.failed() => false,
            };
            state.phase.send_replace(Phase::Draining);
            tracing::info!("draining");
            let outcome = role.drain().await.inspect(|()| tracing::info!("drained"));
            state.phase.send_replace(Phase::Drained(outcome.clone()));
            if lingers {
                self.stop.asked().await;
            }
            outcome
        })
    }
}

/// A server serves whether or not anybody reads this.
fn announce(line: &ReadyLine) {
    if let Ok(line) = serde_json::to_string(line) {
        let _ = std::io::stdout().write_all((line + "\n").as_bytes());
    }
}
