//! `farleaf demo`: starts a temporary cluster of real processes and runs YCSB on it. The processes and their
//! folder are removed afterwards, also after an error or Ctrl-C.

mod workloads;

use std::time::Duration;

use clap::Args;
use farleaf_common::{Durability, FabricKind, System, Token};
use farleaf_compute::{Options, block_on};
use tokio::sync::oneshot;
use tracing::level_filters::LevelFilter;

use crate::client::with_client;
use crate::dev::{Plan, Supervisor};
use crate::exit::{Failure, Outcome};
use crate::flags::{LogFlags, VerbsFlags};
use crate::output::print;
use crate::server::Stop;

const MEMORY_BYTES: u64 = 256 << 20;
/// A memory server has a log ring for each client slot, and `verbs` pins them all. Few slots keep the locked
/// memory small.
const CLIENTS_MAX: usize = 4;
/// The lease and the client's timeout. They are long because an emulated host can be slow, and the demo has
/// no failures to detect.
const TIMEOUT: Duration = Duration::from_secs(30);

/// The arguments of `demo`.
#[derive(Args)]
pub struct DemoArgs {
    /// How the client reaches memory.
    #[arg(long, env = "FARLEAF_FABRIC", value_name = "shm|tcp|verbs", default_value_t)]
    fabric: FabricKind,
    /// How many memory servers to run.
    #[arg(long, env = "FARLEAF_MEMSERVERS", value_name = "N", default_value_t = 2)]
    memservers: usize,
    /// When a write is acknowledged: once on disk, before it gets there, or with no disk at all.
    #[arg(long, env = "FARLEAF_DURABILITY", value_name = "sync|buffered|none", default_value_t = Durability::Buffered)]
    durability: Durability,
    /// How long each workload runs.
    #[arg(long, env = "FARLEAF_SECONDS", value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=10))]
    seconds: u64,
    #[command(flatten)]
    verbs: VerbsFlags,
    #[command(flatten)]
    log: LogFlags,
}

impl DemoArgs {
    pub fn run(self) -> Outcome {
        self.log.start(LevelFilter::WARN);
        let stop = Stop::on_signals(&System::start(Token::default())?)?;
        let folder = tempfile::Builder::new().prefix("farleaf-demo-").tempdir().map_err(|error| {
            Failure::other(format_args!("cannot make a temporary folder: {error}; set TMPDIR to another"))
        })?;
        let mut plan = Plan::new(folder.path());
        (plan.settings.founders, plan.settings.lease) = (self.memservers, TIMEOUT);
        (plan.settings.fabric, plan.settings.durability) = (self.fabric, self.durability);
        (plan.memserver.memory_bytes, plan.memserver.clients_max) = (MEMORY_BYTES, CLIENTS_MAX);
        (plan.verbs, plan.log.log_json) = (self.verbs.clone(), self.log.log_json);
        plan.log.log = self.log.log.or(plan.log.log);
        let supervisor = Supervisor::run(plan)?;

        // The workloads cannot be interrupted, so they run on a thread that is abandoned if a signal arrives.
        let ((ended, end), options) = (oneshot::channel(), supervisor.options());
        std::thread::spawn(move || ended.send(self.run_workloads(options)));
        let outcome = block_on(async {
            tokio::select! {
                outcome = end => outcome.unwrap_or_else(|_| Err(Failure::other("the demo panicked"))),
                () = stop.asked() => Err(Failure::other("interrupted")),
            }
        });
        supervisor.stop().and(outcome)
    }

    fn run_workloads(&self, mut options: Options) -> Outcome {
        let Self { fabric, memservers, durability, seconds, .. } = *self;
        print(format_args!("memory servers {memservers}, fabric {fabric}, durability {durability}"))?;
        options.timeout = TIMEOUT;
        with_client(options, |client| workloads::run(client, seconds))
    }
}
