//! `farleaf-coordinator`: its flags, which include the settings of the whole cluster, and how it starts.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, Parser};
use farleaf_common::{BoxFuture, Disk, Durability, Error, FabricKind, Folder, Result, Settings};
use farleaf_compute::Options;
use farleaf_coordinator::Coordinator;
use farleaf_layout::Geometry;
use farleaf_text::parse_duration;

use super::lifecycle::{Lifecycle, ServerFlags};
use super::listen::Port;
use super::metrics::Page;
use super::state::Role;
use crate::exit::{Failure, Outcome};
use crate::flags::TokenFlags;

const DEFAULT_HTTP_PORT: u16 = 7480;

/// Farleaf's coordinator: it keeps the cluster's settings, members, regions, buckets and objects.
#[derive(Parser)]
#[command(name = "farleaf-coordinator", version)]
pub struct CoordinatorArgs {
    /// Its data folder. Only durability none can do without one.
    #[arg(long, env = "FARLEAF_DIR")]
    dir: Option<PathBuf>,
    /// Do not sync the folder, which `farleaf dev` clears at each start. Only with durability none.
    #[arg(long, hide = true, requires = "dir")]
    scratch: bool,
    /// Where to listen.
    #[arg(long, env = "FARLEAF_LISTEN", value_name = "HOST:PORT", default_value = Options::DEFAULT_COORDINATOR)]
    listen: String,
    /// How many memory servers must join before a new cluster serves. More can join later.
    #[arg(long, env = "FARLEAF_MEMSERVERS", value_name = "N", default_value_t = Settings::default().founders)]
    memservers: usize,
    #[command(flatten)]
    settings: SettingsFlags,
    #[command(flatten)]
    token: TokenFlags,
    #[command(flatten)]
    server: ServerFlags,
}

/// What all the processes of a cluster agree on.
#[derive(Args)]
pub struct SettingsFlags {
    /// How clients reach memory: shm on one host, tcp on any network, verbs over RDMA.
    #[arg(long, env = "FARLEAF_FABRIC", value_name = "shm|tcp|verbs", default_value_t)]
    fabric: FabricKind,
    /// When a write is acknowledged: once on disk, before it gets there, or with no disk at all.
    #[arg(long, env = "FARLEAF_DURABILITY", value_name = "sync|buffered|none", default_value_t)]
    durability: Durability,
    /// How long a silent client can keep others from its locks.
    #[arg(long, env = "FARLEAF_LEASE", value_name = "TIME", value_parser = parse_duration, default_value = "5s")]
    lease: Duration,
    /// How often a memory server syncs its log when nobody waits for it.
    #[arg(long, env = "FARLEAF_FLUSH_INTERVAL", value_name = "TIME", value_parser = parse_duration, default_value = "10ms")]
    flush_interval: Duration,
    /// Give a new cluster nodes of a few entries, so that tests split and merge all the time.
    #[arg(long, hide = true)]
    tiny_nodes: bool,
}

impl SettingsFlags {
    pub fn settings(&self, founders: usize) -> Settings {
        let &Self { fabric, durability, lease, flush_interval, tiny_nodes } = self;
        let geometry = if tiny_nodes { Geometry::TINY } else { Geometry::STANDARD };
        Settings { founders, fabric, durability, lease, flush_interval, geometry }
    }

    /// The coordinator's arguments that give `settings`.
    pub fn arguments(settings: &Settings) -> Vec<String> {
        let Settings { founders, fabric, durability, lease, flush_interval, geometry } = settings;
        let mut arguments = vec![
            format!("--memservers={founders}"),
            format!("--fabric={fabric}"),
            format!("--durability={durability}"),
            format!("--lease={}us", lease.as_micros()),
            format!("--flush-interval={}us", flush_interval.as_micros()),
        ];
        arguments.extend((*geometry == Geometry::TINY).then(|| "--tiny-nodes".to_owned()));
        arguments
    }
}

impl CoordinatorArgs {
    pub fn run(self) -> Outcome {
        let settings = self.settings.settings(self.memservers);
        settings.validate()?;
        if self.scratch && settings.durability != Durability::None {
            return Err(Failure::usage("--scratch needs --durability none"));
        }
        let lifecycle =
            Lifecycle::start("coordinator", DEFAULT_HTTP_PORT, &self.server, self.token.token()?)?;
        let port = Port::bind("--listen", &self.listen, self.server.exposure_with_token(&lifecycle.token))?;
        let disk = self
            .dir
            .as_deref()
            .map(Folder::open)
            .transpose()?
            .map(|folder| if self.scratch { folder.scratch() } else { folder })
            .map(|folder| Arc::new(folder) as Arc<dyn Disk>);
        Ok(lifecycle.run(&port.address.to_string(), async {
            let coordinator =
                Coordinator::start(lifecycle.system.clone(), settings, disk, Coordinator::CHECKPOINT_BYTES)
                    .await?;
            let acceptor = coordinator.clone();
            lifecycle.serve(port, move |channel| acceptor.accept(channel))?;
            Ok(Box::new(coordinator) as Box<dyn Role>)
        })?)
    }
}

impl Role for Coordinator {
    fn trouble(&self) -> Option<Error> {
        Coordinator::trouble(self)
    }

    fn write_metrics(&self, _: &mut Page) -> std::fmt::Result {
        Ok(())
    }

    fn failed(&self) -> BoxFuture<()> {
        let this = self.clone();
        Box::pin(async move { drop(this.ended().await) })
    }

    fn drain(&self) -> BoxFuture<Result<()>> {
        let this = self.clone();
        Box::pin(async move { this.shut_down().await })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(arguments: Vec<String>) -> Settings {
        let args = CoordinatorArgs::parse_from([String::new()].into_iter().chain(arguments));
        args.settings.settings(args.memservers)
    }

    #[test]
    fn flags_have_the_librarys_defaults_and_carry_every_setting() {
        assert_eq!(parse(Vec::new()), Settings::default());
        let settings = Settings {
            founders: 3,
            fabric: FabricKind::Tcp,
            durability: Durability::None,
            lease: Duration::from_secs(3600),
            flush_interval: Duration::from_micros(1500),
            geometry: Geometry::TINY,
        };
        assert_eq!(parse(SettingsFlags::arguments(&settings)), settings);
    }
}
