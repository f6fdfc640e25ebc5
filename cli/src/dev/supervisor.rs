//! The handle of a local cluster: it starts the monitor thread, says when the cluster is ready, and stops it.

use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;

use farleaf_compute::Options;
use tokio::sync::watch;

use super::Plan;
use super::child::Event;
use super::monitor::Monitor;
use super::process_table::ProcessTable;
use crate::exit::{Failure, Outcome};

/// A local cluster, whose servers are this program run again with a role's subcommand.
///
/// Dropping it stops them. They also stop if this process dies, however it does.
pub struct Supervisor {
    options: Options,
    redis: Option<String>,
    /// Becomes true when the cluster serves. The channel closes when the monitor thread ends.
    is_ready: watch::Receiver<bool>,
    events: Sender<Event>,
    thread: Option<JoinHandle<Outcome>>,
}

impl Supervisor {
    /// Starts the cluster and waits until it serves.
    pub fn run(plan: Plan) -> Outcome<Self> {
        let supervisor = Self::start(plan)?;
        if farleaf_fabric::block_on(supervisor.ready()) {
            return Ok(supervisor);
        }
        supervisor.stop().and(Err(Failure::other("the cluster stopped before it was ready")))
    }

    /// Starts the cluster in the background.
    pub fn start(plan: Plan) -> Outcome<Self> {
        let failed = |error| Failure::other(format_args!("cannot start the servers: {error}"));
        let (processes, token) = (ProcessTable::new(&plan)?, plan.token.token()?);
        let mut options = Options::new(processes.children[0].spec.port.address().to_string());
        (options.token, options.verbs) = (token.clone(), plan.verbs.options());
        let compute = processes.children.iter().find(|child| child.spec.role == "compute");
        let redis = compute.map(|child| child.spec.port.address().to_string());

        let ((sender, events), (readiness, is_ready)) = (mpsc::channel(), watch::channel(false));
        let program = std::env::current_exe().map_err(failed)?;
        let monitor = Monitor { processes, program, token, sender: sender.clone(), events };
        let thread = std::thread::Builder::new().spawn(move || monitor.run(|| _ = readiness.send(true)));
        Ok(Self { options, redis, is_ready, events: sender, thread: Some(thread.map_err(failed)?) })
    }

    /// What a client needs to connect.
    pub fn options(&self) -> Options {
        self.options.clone()
    }

    /// The Redis address, if there is a compute process.
    pub fn redis(&self) -> Option<&str> {
        self.redis.as_deref()
    }

    /// Waits until the cluster serves. False if it never will, and then [`Self::stop`] says why.
    pub async fn ready(&self) -> bool {
        self.is_ready.clone().wait_for(|&ready| ready).await.is_ok()
    }

    /// Returns when the monitor thread ends, which it does by itself only if it gives up on a child.
    pub async fn ended(&self) {
        let _ = self.is_ready.clone().wait_for(|_| false).await;
    }

    /// Drains and stops the servers. It fails if one of them did, or if the supervisor had given up.
    pub fn stop(mut self) -> Outcome {
        self.join()
    }

    fn join(&mut self) -> Outcome {
        let _ = self.events.send(Event::Stop);
        let joined = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        joined.unwrap_or_else(|_| Err(Failure::other("the supervisor panicked")))
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let _ = self.join();
    }
}
