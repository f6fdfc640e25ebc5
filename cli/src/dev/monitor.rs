//! The supervisor's thread. It starts the children in order, restarts those that die, and stops them in
//! reverse order.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::Describe;
use farleaf_common::{Disk, System, Token};
use rustix::process::Signal;
use serde_json::json;

use super::child::{Child, Event};
use super::process_table::{CLUSTER_FILE, ProcessTable};
use crate::exit::{Failure, Outcome};

/// The pause before a restart. It doubles with each failure in a row.
const RESTART_DELAY: Duration = Duration::from_millis(50);
const FAILURES_MAX: u32 = 6;
/// A child that has served for this long has started properly, so its count of failures in a row starts
/// again.
const STABLE_AFTER: Duration = Duration::from_secs(10);
/// How long children get to drain before they are killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Monitor {
    pub processes: ProcessTable,
    pub program: PathBuf,
    pub token: Token,
    pub sender: Sender<Event>,
    pub events: Receiver<Event>,
}

/// Why the monitor stops: `Ok` if it was told to, and otherwise the failure that made it give up.
type Exit = Outcome;

impl Monitor {
    /// Runs the cluster until it is told to stop or has to give up.
    pub fn run(mut self, on_ready: impl FnOnce()) -> Outcome {
        let Err(outcome) = self.serve(on_ready);
        let _ = self.processes.folder.remove(CLUSTER_FILE);
        let stopped = ["compute", "memserver", "coordinator"].map(|role| self.stop(role));
        outcome.and(stopped.into_iter().collect())
    }

    fn serve(&mut self, on_ready: impl FnOnce()) -> Result<std::convert::Infallible, Exit> {
        for index in 0..self.processes.children.len() {
            // Index 0 is the coordinator, which must serve first. Memory servers that have data then recover
            // in parallel. New ones join one at a time, so that each gets the id in its folder's name.
            if index == 1 || !self.processes.children[index].spec.has_data {
                self.await_serving(index)?;
            }
            if index == 1 {
                self.expect_all_folders().map_err(Err)?;
            }
            self.processes.children[index].due = Some(Instant::now());
        }
        self.await_serving(self.processes.children.len())?;
        self.publish().map_err(Err)?;
        on_ready();
        loop {
            if self.step()? {
                // The cluster works without the file, so a failure to update it is only logged.
                let _ = self.publish().inspect_err(|failure| tracing::warn!("{failure}"));
            }
        }
    }

    fn await_serving(&mut self, count: usize) -> Result<(), Exit> {
        while !self.processes.children[..count].iter().all(|child| child.is_serving) {
            self.step()?;
        }
        Ok(())
    }

    /// Fails if the folder of one of the cluster's memory servers is missing. A server started on an empty
    /// folder would join as a new member, which cannot be undone, and the lost one would still be missing.
    fn expect_all_folders(&self) -> Outcome {
        let address = self.processes.children[0].spec.port.address().to_string();
        let coordinator = CoordinatorClient::new(System::start(self.token.clone())?, address);
        let members = farleaf_fabric::block_on(coordinator.call(Describe, STOP_TIMEOUT))?.members.len();
        let memservers = || self.processes.children.iter().filter(|child| child.spec.role == "memserver");
        let present = memservers().take_while(|child| child.spec.has_data).count();
        if present >= members {
            return Ok(());
        }
        Err(Failure::other(format_args!(
            "the cluster has {members} memory servers, but {} is missing or has no MANIFEST; restore it, or use a new --dir",
            self.processes.folder.path(&format!("memserver-{present}"))
        )))
    }

    /// Starts the children that are due, and handles one event. True if a child has begun to serve.
    fn step(&mut self) -> Result<bool, Exit> {
        for (index, child) in self.processes.children.iter_mut().enumerate() {
            if child.due.is_some_and(|due| due <= Instant::now()) {
                child.spawn(&self.program, index, self.sender.clone()).map_err(|error| {
                    Err(Failure::other(format_args!("cannot run {}: {error}", self.program.display())))
                })?;
            }
        }
        let due = self.processes.children.iter().filter_map(|child| child.due).min();
        match self
            .events
            .recv_timeout(due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now())))
        {
            Ok(Event::Started(index)) => {
                self.processes.children[index].note_start();
                return Ok(true);
            }
            Ok(Event::Ended(index, error)) => {
                restart_later(&mut self.processes.children[index], error).map_err(Err)?
            }
            Ok(Event::Stop) => return Err(Ok(())),
            Err(_) => {}
        }
        Ok(false)
    }

    /// Replaces `cluster.json` atomically with the current addresses and process ids.
    fn publish(&self) -> Outcome {
        let children = &self.processes.children;
        let address = |role| {
            children.iter().find(|child| child.spec.role == role).map(|child| child.spec.port.address())
        };
        let describe = |Child { spec, pid, .. }: &Child| json!({"role": spec.role, "pid": pid, "http": spec.http.address(), "address": spec.port.address()});
        let processes: Vec<_> = children.iter().map(describe).collect();
        let text = json!({"coordinator": address("coordinator"), "resp": address("compute"), "processes": processes});
        let (folder, draft) = (&self.processes.folder, "cluster.json.new");
        folder
            .create(draft)
            .and_then(|file| file.write_at(0, format!("{text:#}\n").as_bytes()))
            .and_then(|()| folder.rename(draft, CLUSTER_FILE))
            .map_err(|error| {
                Failure::other(format_args!("cannot write {}: {error}", folder.path(CLUSTER_FILE)))
            })
    }

    /// Stops the children of one role together.
    fn stop(&mut self, role: &str) -> Outcome {
        let children = &mut self.processes.children;
        let is_left = |child: &&Child| child.spec.role == role && child.is_running();
        let signal = |children: &[Child], signal| {
            children.iter().filter(is_left).for_each(|child| child.signal(signal))
        };
        signal(children, Signal::TERM);
        signal(children, Signal::CONT);
        let (mut end, mut outcome) = (Instant::now() + STOP_TIMEOUT, Ok(()));
        while children.iter().any(|child| is_left(&child)) {
            match self.events.recv_timeout(end.saturating_duration_since(Instant::now())) {
                Ok(Event::Ended(index, error)) => {
                    let status = children[index].reap();
                    if failed_by_itself(status) {
                        outcome = outcome.and(Err(failure(&children[index], status, error)));
                    }
                }
                Ok(Event::Started(_) | Event::Stop) => {}
                Err(_) => {
                    signal(children, Signal::KILL);
                    end += STOP_TIMEOUT;
                    outcome =
                        Err(Failure::other(format_args!("a {role} did not drain in time, and was killed")));
                }
            }
        }
        outcome
    }
}

/// Schedules the restart of a child that has exited. It fails instead if the child has never served, or keeps
/// failing.
fn restart_later(child: &mut Child, error: Option<String>) -> Outcome {
    let was_stable = child.is_serving && child.spawned.elapsed() > STABLE_AFTER;
    let status = child.reap();
    child.failures = if failed_by_itself(status) && !was_stable { child.failures + 1 } else { 0 };
    let failure = failure(child, status, error);
    if child.pid.is_none() || child.failures == FAILURES_MAX {
        return Err(failure);
    }
    tracing::warn!("{failure}; restarting it");
    child.due = Some(Instant::now() + RESTART_DELAY * (1 << child.failures));
    Ok(())
}

/// Whether the child failed, as opposed to exiting cleanly or being stopped by a signal from outside.
fn failed_by_itself(status: Option<ExitStatus>) -> bool {
    let from_outside =
        [Signal::KILL, Signal::TERM, Signal::INT, Signal::HUP].map(|signal| Some(signal.as_raw()));
    status.is_none_or(|status| !status.success() && !from_outside.contains(&status.signal()))
}

/// The error for a child that has exited. Exit status 2, for a wrong setting, is passed on.
fn failure(child: &Child, status: Option<ExitStatus>, error: Option<String>) -> Failure {
    let cause = error.unwrap_or_else(|| format!("ended with {}", status.unwrap_or_default()));
    let message = format!("{}: {cause}", child.spec.name);
    if status.and_then(|status| status.code()) == Some(2) {
        Failure::Usage(message)
    } else {
        Failure::Other(message)
    }
}
