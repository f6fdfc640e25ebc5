//! `farleaf dev`, and the supervisor behind it, which runs a local cluster of real child processes.
//!
//! A [`Plan`] says what to run. `process_table` turns it into a list of children with their ports, folders
//! and arguments. The thread in `monitor` starts, restarts and stops them, and a [`Supervisor`] is the handle
//! of that thread.

mod child;
mod monitor;
mod plan;
mod process_table;
mod supervisor;

use std::io::Write;
use std::path::PathBuf;

use clap::Args;
use farleaf_common::{System, Token};
pub use plan::Plan;
pub use supervisor::Supervisor;
use tracing::level_filters::LevelFilter;

use crate::exit::Outcome;
use crate::flags::{LogFlags, TokenFlags, VerbsFlags};
use crate::server::{MemoryFlags, SettingsFlags, Stop};

#[derive(Args)]
pub(crate) struct DevArgs {
    /// The folder for the data and for cluster.json. It is reopened if it holds a cluster.
    #[arg(long, env = "FARLEAF_DIR")]
    dir: PathBuf,
    /// How many memory servers to run.
    #[arg(long, env = "FARLEAF_MEMSERVERS", value_name = "N", default_value_t = 2)]
    memservers: usize,
    /// The Redis port. 0 picks a free one.
    #[arg(long, env = "FARLEAF_PORT", default_value_t = 6379)]
    port: u16,
    /// The coordinator's port. 0 picks a free one. By default 7470, or a free one if that is taken.
    #[arg(long, env = "FARLEAF_COORDINATOR_PORT", value_name = "PORT")]
    coordinator_port: Option<u16>,
    #[command(flatten)]
    settings: SettingsFlags,
    #[command(flatten)]
    memory: MemoryFlags,
    #[command(flatten)]
    token: TokenFlags,
    #[command(flatten)]
    verbs: VerbsFlags,
    #[command(flatten)]
    log: LogFlags,
}

impl DevArgs {
    pub(crate) fn run(self) -> Outcome {
        self.log.start(LevelFilter::INFO);
        let stop = Stop::on_signals(&System::start(Token::default())?)?;
        let supervisor = Supervisor::start(Plan {
            dir: self.dir,
            settings: self.settings.settings(self.memservers),
            memserver: self.memory.options(),
            coordinator_port: self.coordinator_port,
            redis_port: Some(self.port),
            token: self.token,
            verbs: self.verbs,
            log: self.log,
        })?;
        let serving = async {
            if supervisor.ready().await {
                let (coordinator, redis) =
                    (supervisor.options().coordinator, supervisor.redis().unwrap_or_default());
                let _ =
                    writeln!(std::io::stdout(), "Farleaf is ready: coordinator {coordinator}, Redis {redis}");
                supervisor.ended().await;
            }
        };
        farleaf_fabric::block_on(async {
            tokio::select! {
                () = serving => {}
                () = stop.asked() => {}
            }
        });
        supervisor.stop()
    }
}
