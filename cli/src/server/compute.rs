//! `farleaf-compute`: a long-lived client, which serves the Redis protocol and sweeps for leaked memory.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use farleaf_common::{BoxFuture, Error, Result};
use farleaf_compute::{Client, Options};
use farleaf_fabric::Fabric;
use farleaf_resp::{Config, Password, Server};

use super::lifecycle::{Lifecycle, ServerFlags};
use super::listen::Port;
use super::metrics::Kind::{Counter, Gauge};
use super::metrics::Page;
use super::redis::Redis;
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
    /// A file that holds the password for Redis clients. Without it, that is the value of FARLEAF_REDIS_PASSWORD, if any.
    #[arg(long, env = "FARLEAF_PASSWORD_FILE", value_name = "PATH")]
    password_file: Option<PathBuf>,
    /// Threads for Redis clients. By default half of the cores.
    #[arg(long, env = "FARLEAF_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// The most Redis connections.
    #[arg(long, env = "FARLEAF_MAX_CONNECTIONS", value_name = "N", default_value = "10000")]
    max_connections: NonZeroUsize,
    /// The memory that all Redis connections share for large requests, replies and commands. Past it they take turns.
    #[arg(long, env = "FARLEAF_CONNECTION_MEMORY", value_name = "SIZE", value_parser = farleaf_text::parse_size, default_value = "512MiB")]
    connection_memory: u64,
    #[command(flatten)]
    client: ClientFlags,
    #[command(flatten)]
    server: ServerFlags,
}

impl ComputeArgs {
    pub fn run(self) -> Outcome {
        let mut options = self.client.options()?;
        (options.sweeps, options.gathers_on_shm) = (true, false);
        let password = secret(self.password_file.as_deref(), "FARLEAF_REDIS_PASSWORD")?;
        let lifecycle = Lifecycle::start("compute", DEFAULT_HTTP_PORT, &self.server, options.token.clone())?;
        let exposure = self
            .server
            .exposure(!password.is_empty(), "set a password with FARLEAF_REDIS_PASSWORD or --password-file");
        let port = Port::bind("--listen", &self.listen, exposure)?;
        let mut config = Config::default();
        config.password = (!password.is_empty()).then(|| Password::new(password));
        config.queue_max = options.timeout;
        config.connections_max = self.max_connections.get();
        config.memory_bytes = usize::try_from(self.connection_memory).unwrap_or(usize::MAX);
        let half_of_cores = || NonZeroUsize::new(std::thread::available_parallelism().ok()?.get() / 2);
        let threads = self.threads.or_else(half_of_cores).unwrap_or(NonZeroUsize::MIN);
        Ok(lifecycle.run(&port.address.to_string(), async {
            let (client, fabric) = retry_until_reachable(|| connect(&lifecycle, options.clone())).await?;
            let (kind, of_cluster) = (client.fabric(), client.settings().fabric);
            if kind != of_cluster {
                tracing::warn!(
                    "using the fabric {kind} and not the cluster's {of_cluster}, because --fabric or \
                     FARLEAF_FABRIC says so"
                );
            }
            let server = retry_until_reachable(|| Server::open(client.clone(), config.clone())).await?;
            let redis = Redis::start(server, port.into_listener(&lifecycle.system)?, threads)?;
            Ok(Box::new(Compute { client, fabric, redis }) as Box<dyn Role>)
        })?)
    }
}

/// Connects, and also returns the client's fabric, which knows whether this host's NIC works.
async fn connect(lifecycle: &Lifecycle, options: Options) -> Result<(Client, Option<Arc<dyn Fabric>>)> {
    let (verbs, mut opened) = (options.verbs.clone(), None);
    let open = |kind| farleaf_fabric::open(kind, &verbs).inspect(|fabric| opened = Some(fabric.clone()));
    let client = Client::connect_with(lifecycle.system.clone(), options, open).await?;
    Ok((client, opened))
}

/// Servers may start in any order, so this retries for as long as the cluster cannot be reached. It logs an
/// error only when it differs from the last one.
async fn retry_until_reachable<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let mut last_logged = String::new();
    loop {
        match attempt().await {
            Err(error) if error.is_retryable() => {
                if std::mem::replace(&mut last_logged, error.to_string()) != last_logged {
                    tracing::info!(%error, "waiting for the cluster");
                }
                tokio::time::sleep(RECONNECT_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

struct Compute {
    client: Client,
    fabric: Option<Arc<dyn Fabric>>,
    redis: Redis,
}

impl Role for Compute {
    fn trouble(&self) -> Option<Error> {
        self.fabric.as_ref()?.trouble().map(|error| error.kind().because(error))
    }

    fn write_metrics(&self, page: &mut Page) -> std::fmt::Result {
        page.client(&self.client.metrics())?;
        let figures = self.redis.server.figures();
        page.metric(Gauge, "redis_connections", "Open Redis connections.", figures.connections)?;
        page.metric(Counter, "redis_accepted", "Redis connections that were served.", figures.accepted)?;
        page.metric(
            Counter,
            "redis_rejected",
            "Redis connections that were over the limit.",
            figures.rejected,
        )?;
        page.metric(Counter, "redis_commands", "Redis commands received.", figures.commands)?;
        page.metric(
            Gauge,
            "redis_memory_bytes",
            "Memory that Redis connections have borrowed.",
            figures.memory_bytes,
        )?;
        page.metric(
            Gauge,
            "redis_memory_waiters",
            "Redis connections that wait for memory.",
            figures.memory_waiters,
        )?;
        page.metric(Gauge, "cache_bytes", "Memory that the cache takes.", self.client.cache_bytes() as u64)
    }

    fn drain(&self) -> BoxFuture<Result<()>> {
        let (stopping, client) = (self.redis.stop(), self.client.clone());
        Box::pin(async move {
            stopping.await;
            client.close().await
        })
    }
}
