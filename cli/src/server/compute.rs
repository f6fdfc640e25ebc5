//! `farleaf-compute`: a long-lived client, which serves the Redis protocol and sweeps for leaked memory.

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use farleaf_common::{BoxFuture, Result};
use farleaf_compute::{Client, Options};
use tokio::net::TcpListener;

use super::life::{Life, ServerFlags};
use super::listen::Port;
use super::metrics::Kind::Gauge;
use super::metrics::Page;
use super::state::Role;
use crate::exit::Outcome;
use crate::flags::{ClientFlags, secret};

const DEFAULT_HTTP_PORT: u16 = 7482;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

/// Farleaf's Redis front end. Any number of them can serve one cluster.
#[derive(Parser)]
#[command(name = "farleaf-compute", version)]
pub struct ComputeArgs {
    /// Where to serve the Redis protocol.
    #[arg(long, env = "FARLEAF_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:6379")]
    listen: String,
    /// A file that holds the password for Redis clients. Without it, that is the value of FARLEAF_PASSWORD, if any.
    #[arg(long, env = "FARLEAF_PASSWORD_FILE", value_name = "PATH")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    client: ClientFlags,
    #[command(flatten)]
    server: ServerFlags,
}

impl ComputeArgs {
    pub fn run(self) -> Outcome {
        let mut options = self.client.options()?;
        options.sweeps = true;
        let password = secret(self.password_file.as_deref(), "FARLEAF_PASSWORD")?;
        let life = Life::begin("compute", DEFAULT_HTTP_PORT, &self.server, options.token.clone())?;
        let reach = self
            .server
            .reach(!password.is_empty(), "set a password with FARLEAF_PASSWORD or --password-file");
        let port = Port::bind("--listen", &self.listen, reach)?;
        Ok(life.run(&port.address.to_string(), async {
            let client = connect(options).await?;
            let redis = Redis::serve(port.into_listener(&life.system)?, &client, password).await?;
            Ok(Box::new(Compute { client, redis }) as Box<dyn Role>)
        })?)
    }
}

/// Servers start in any order, so this waits for as long as the cluster is away.
async fn connect(options: Options) -> Result<Client> {
    let mut told = String::new();
    loop {
        match Client::connect(options.clone()).await {
            Err(error) if error.is_retryable() => {
                if std::mem::replace(&mut told, error.to_string()) != told {
                    tracing::info!(%error, "waiting for the cluster");
                }
                tokio::time::sleep(RECONNECT_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

/// The seam for the Redis server. So far it only holds the port.
struct Redis {
    _listener: TcpListener,
}

impl Redis {
    /// An empty password lets everybody in.
    async fn serve(listener: TcpListener, _client: &Client, _password: Vec<u8>) -> Result<Self> {
        Ok(Self { _listener: listener })
    }

    /// Stops accepting, and ends once the commands under way have been answered.
    fn stop(&self) -> BoxFuture<()> {
        Box::pin(async {})
    }
}

struct Compute {
    client: Client,
    redis: Redis,
}

impl Role for Compute {
    fn measure(&self, page: &mut Page) -> std::fmt::Result {
        page.client(&self.client.metrics())?;
        page.figure(Gauge, "cache_bytes", "Memory that the cache takes.", self.client.cache_bytes() as u64)
    }

    fn drain(&self) -> BoxFuture<Result<()>> {
        let (stopping, client) = (self.redis.stop(), self.client.clone());
        Box::pin(async move {
            stopping.await;
            client.close().await
        })
    }
}
