//! `farleaf-memserver`: its flags, how it starts, and its metrics.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clap::{Args, Parser};
use farleaf_common::{BoxFuture, Disk, Error, Folder, Result};
use farleaf_fabric::{FabricKind, Host, HostOptions};
use farleaf_layout::{Geometry, Pool};
use farleaf_memserver::{Memserver, Options};
use farleaf_text::{parse_duration, parse_size};

use super::lifecycle::{Lifecycle, ServerFlags};
use super::listen::{Port, advertised};
use super::metrics::Kind::{Counter, Gauge};
use super::metrics::Page;
use super::state::Role;
use crate::exit::Outcome;
use crate::flags::{ClusterFlags, VerbsFlags};

const DEFAULT_HTTP_PORT: u16 = 7481;
const POOL_NAMES: [&str; Pool::ALL.len()] = ["root", "depth1", "depth2", "deep", "leaf", "extents"];

/// A Farleaf memory server: it lends its memory to clients, and logs what they write there.
#[derive(Parser)]
#[command(name = "farleaf-memserver", version)]
pub struct MemserverArgs {
    /// Its data folder. Only durability none can do without one.
    #[arg(long, env = "FARLEAF_DIR")]
    dir: Option<PathBuf>,
    /// Where to listen.
    #[arg(long, env = "FARLEAF_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7471")]
    listen: String,
    /// Where clients reach it, if not at --listen.
    #[arg(long, env = "FARLEAF_ADVERTISE", value_name = "HOST[:PORT]")]
    advertise: Option<String>,
    /// The port for the tcp fabric's data, on the host of --listen. 0 picks a free one.
    #[arg(long, env = "FARLEAF_DATA_PORT", value_name = "PORT", default_value_t = 0)]
    data_port: u16,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    memory: MemoryFlags,
    #[command(flatten)]
    server: ServerFlags,
    #[command(flatten)]
    verbs: VerbsFlags,
}

/// How a memory server uses its memory and its disk.
#[derive(Args)]
pub struct MemoryFlags {
    /// A server's memory for data, in whole regions of 16MiB. It can grow at a restart, but not shrink.
    #[arg(long, env = "FARLEAF_MEMORY", value_name = "SIZE", value_parser = parse_size, default_value = "1GiB")]
    memory: u64,
    /// How many clients can be connected at once.
    #[arg(long, env = "FARLEAF_MAX_CLIENTS", value_name = "N", default_value_t = 256)]
    max_clients: usize,
    /// The size of each client's log ring, on top of --memory.
    #[arg(long, env = "FARLEAF_RING", value_name = "SIZE", value_parser = parse_size, default_value = "4MiB")]
    ring: u64,
    /// How much log the disk may hold. A checkpoint starts at half, and writers wait at all of it
    /// [default: half of --memory, and at least 512MiB].
    #[arg(long, env = "FARLEAF_WAL_BUDGET", value_name = "SIZE", value_parser = parse_size)]
    wal_budget: Option<u64>,
    /// How long the log may go without a checkpoint.
    #[arg(long, env = "FARLEAF_CHECKPOINT_AGE", value_name = "TIME", value_parser = parse_duration, default_value = "60s")]
    checkpoint_age: Duration,
    /// How much may be kept for snapshots before the oldest is lost. By default a quarter of --memory.
    #[arg(long, env = "FARLEAF_SNAPSHOT_BUDGET", value_name = "SIZE", value_parser = parse_size)]
    snapshot_budget: Option<u64>,
}

impl MemoryFlags {
    /// The options, without their addresses.
    pub fn options(&self) -> Options {
        Options {
            memory_bytes: self.memory,
            clients_max: self.max_clients,
            ring_bytes: self.ring,
            // A checkpoint rewrites every region that has changed. So a larger server gets a larger log,
            // which makes checkpoints rarer.
            wal_budget_bytes: self.wal_budget.unwrap_or((self.memory / 2).max(512 << 20)),
            checkpoint_age: self.checkpoint_age,
            snapshot_budget_bytes: self.snapshot_budget,
            ..Options::new("", "")
        }
    }

    /// The arguments that give a child process `options`, apart from the addresses.
    pub fn arguments(options: &Options) -> Vec<String> {
        let mut arguments = vec![
            format!("--memory={}", options.memory_bytes),
            format!("--max-clients={}", options.clients_max),
            format!("--ring={}", options.ring_bytes),
            format!("--wal-budget={}", options.wal_budget_bytes),
            format!("--checkpoint-age={}ms", options.checkpoint_age.as_millis()),
        ];
        arguments.extend(options.snapshot_budget_bytes.map(|bytes| format!("--snapshot-budget={bytes}")));
        arguments
    }
}

impl MemserverArgs {
    pub fn run(self) -> Outcome {
        let mut options = self.memory.options();
        // The node size comes from the coordinator, which may not be up yet. Options that are wrong for every
        // node size can be refused at once.
        options.map(&Geometry::TINY).or_else(|_| options.map(&Geometry::STANDARD))?;
        let lifecycle =
            Lifecycle::start("memserver", DEFAULT_HTTP_PORT, &self.server, self.cluster.token.token()?)?;
        let port = Port::bind("--listen", &self.listen, self.server.exposure_with_token(&lifecycle.token))?;
        let address = advertised(self.advertise.as_deref(), &self.listen, port.address)?;
        (options.coordinator, options.advertise) = (self.cluster.coordinator, address.clone());
        let disk = self
            .dir
            .as_deref()
            .map(Folder::open)
            .transpose()?
            .map(|folder| Arc::new(folder) as Arc<dyn Disk>);

        let opened = Arc::new(OnceLock::<Arc<dyn Host>>::new());
        let (bind, verbs, slot) =
            (SocketAddr::new(port.address.ip(), self.data_port), self.verbs.options(), opened.clone());
        let public_address = address.clone();
        let open_host = move |kind, regions, name| {
            // On `verbs` the address only chooses the device, and 0.0.0.0 would choose none.
            let needs_address = kind == FabricKind::Verbs && bind.ip().is_unspecified();
            let public = needs_address.then(|| public_address.to_socket_addrs().ok()?.next()).flatten();
            let bind = public.unwrap_or(bind);
            let host = farleaf_fabric::host(&HostOptions { kind, regions, name, bind, verbs })?;
            Ok(slot.get_or_init(|| host).clone())
        };
        let outcome = lifecycle.run(&address, async {
            let server = Memserver::start(lifecycle.system.clone(), options, disk, open_host).await?;
            let acceptor = server.clone();
            lifecycle.serve(port, move |channel| acceptor.accept(channel))?;
            Ok(Box::new(Running { server, host: opened.get().cloned() }) as Box<dyn Role>)
        });
        opened.get().inspect(|host| host.retire());
        Ok(outcome?)
    }
}

struct Running {
    server: Memserver,
    host: Option<Arc<dyn Host>>,
}

impl Role for Running {
    fn trouble(&self) -> Option<Error> {
        let of_the_nic = || self.host.as_ref()?.trouble().map(|error| error.kind().because(error));
        self.server.status().trouble.or_else(of_the_nic)
    }

    fn write_metrics(&self, page: &mut Page) -> std::fmt::Result {
        let status = self.server.status();
        let pools = POOL_NAMES.into_iter().zip(status.pool_bytes);
        page.family(
            Gauge,
            "pool_bytes",
            "Memory allocated in each band of nodes, and to extents.",
            "pool",
            pools,
        )?;
        [
            (Gauge, "capacity_bytes", "Memory for data.", status.capacity_bytes),
            (Gauge, "used_bytes", "Memory that holds data.", status.used_bytes()),
            (Gauge, "object_bytes", "Memory that holds objects.", status.object_bytes),
            (Gauge, "snapshot_bytes", "Memory kept only for open snapshots.", status.snapshot_bytes),
            (Gauge, "regions_in_use", "Regions that hold nodes or extents.", status.regions_in_use.into()),
            (Gauge, "clients", "Open client sessions.", status.clients.into()),
            (Gauge, "log_lag_bytes", "Log drained from clients and not yet synced.", status.log_lag_bytes),
            (Gauge, "wal_bytes", "Log that a recovery would replay.", status.wal_bytes),
            (Counter, "syncs", "Syncs of the log.", status.syncs),
            (Counter, "checkpoints", "Checkpoints written.", status.checkpoints),
            (Counter, "checkpoint_failures", "Checkpoints that failed.", status.checkpoint_failures),
            (Counter, "verbs_executed", "Verbs carried out by the server's own CPU.", status.verbs_executed),
        ]
        .into_iter()
        .try_for_each(|(kind, name, help, value)| page.metric(kind, name, help, value))
    }

    fn drain(&self) -> BoxFuture<Result<()>> {
        let server = self.server.clone();
        Box::pin(async move { server.drain().await })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(arguments: Vec<String>) -> String {
        format!(
            "{:?}",
            MemserverArgs::parse_from([String::new()].into_iter().chain(arguments)).memory.options()
        )
    }

    #[test]
    fn flags_have_the_librarys_defaults_and_carry_every_option() {
        assert_eq!(parse(Vec::new()), format!("{:?}", Options::new("", "")));
        let options = Options {
            coordinator: String::new(),
            advertise: String::new(),
            memory_bytes: 1,
            clients_max: 2,
            ring_bytes: 3,
            wal_budget_bytes: 4,
            checkpoint_age: Duration::from_millis(5),
            snapshot_budget_bytes: Some(6),
        };
        assert_eq!(parse(MemoryFlags::arguments(&options)), format!("{options:?}"));
    }
}
