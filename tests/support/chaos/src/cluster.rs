//! Starts, kills and watches the processes of a run. A process that exits when it was not told to fails the run.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, fs, io};

use farleaf::Durability;
use farleaf_common::net::Reservation;
use farleaf_history::{Action, Operation};
use farleaf_testkit::{Child, Spawned};
use rustix::process::Signal;

use crate::history_log::now;
use crate::network::Network;
use crate::tally::Tallies;
use crate::worker::{self, Job, Task};
use crate::{Outcome, Plan};

pub const MEMSERVERS: usize = 3;
/// The limit on any wait. It is long enough for a loaded machine, or an emulated one.
const WAIT_MAX: Duration = Duration::from_secs(120);
const LOG_LINES_SHOWN: usize = 20;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes every run of this process stop, clean up and fail.
pub fn interrupt() {
    INTERRUPTED.store(true, Relaxed);
}

pub fn expect_uninterrupted() -> Outcome {
    if INTERRUPTED.load(Relaxed) { Err("interrupted".into()) } else { Ok(()) }
}

/// Makes `to` a copy of the data folder `from`, whatever it held before.
pub fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    fs::create_dir_all(to)?;
    fs::read_dir(from)?.try_for_each(|file| {
        let name = file?.file_name();
        fs::write(to.join(&name), fs::read(from.join(&name))?)
    })
}

/// A role in the cluster. One process fills it at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Member {
    Coordinator,
    Memserver(usize),
    Worker(usize),
}

impl Member {
    /// Its index among all members, which is also the index of its host in the network.
    pub fn index(self) -> usize {
        match self {
            Self::Coordinator => 0,
            Self::Memserver(index) => 1 + index,
            Self::Worker(index) => 1 + MEMSERVERS + index,
        }
    }

    pub fn memservers() -> Vec<Self> {
        (0..MEMSERVERS).map(Self::Memserver).collect()
    }

    pub fn servers() -> Vec<Self> {
        [vec![Self::Coordinator], Self::memservers()].concat()
    }

    pub fn workers(plan: &Plan) -> Vec<Self> {
        (0..plan.workers).map(Self::Worker).collect()
    }

    pub fn all(plan: &Plan) -> Vec<Self> {
        [Self::servers(), Self::workers(plan)].concat()
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Coordinator => f.write_str("coordinator"),
            Self::Memserver(index) => write!(f, "memserver-{index}"),
            Self::Worker(index) => write!(f, "worker-{index}"),
        }
    }
}

#[derive(Default)]
struct Slot {
    child: Option<Child>,
    /// When it was first killed, if it has not served since.
    down_since: Option<u64>,
}

pub struct Cluster<'a> {
    pub plan: &'a Plan,
    pub folder: &'a Path,
    pub network: Option<Network>,
    pub tallies: Tallies,
    /// For the history: the periods in which a memory server was down, and may have lost buffered writes.
    pub crashes: Vec<Operation>,
    slots: Vec<Slot>,
    ports: Vec<Reservation>,
    control_pages: Vec<PathBuf>,
    /// How many worker processes have been started.
    workers_started: u32,
}

impl<'a> Cluster<'a> {
    pub fn new(plan: &'a Plan, folder: &'a Path, network: Option<Network>) -> Outcome<Self> {
        Ok(Self {
            plan,
            folder,
            network,
            tallies: Tallies::default(),
            crashes: Vec::new(),
            slots: Member::all(plan).iter().map(|_| Slot::default()).collect(),
            ports: Member::servers().iter().map(|_| Reservation::new(0)).collect::<Result<_, _>>()?,
            control_pages: Vec::new(),
            workers_started: 0,
        })
    }

    pub fn data(&self, server: Member) -> PathBuf {
        self.folder.join(server.to_string())
    }

    fn address(&self, server: Member) -> String {
        let reserved = self.ports[server.index()].address();
        match self.network {
            Some(_) => format!("{}:{}", Network::address(server.index()), reserved.port()),
            None => reserved.to_string(),
        }
    }

    fn command(&self, member: Member, program: impl AsRef<OsStr>) -> Command {
        let mut command = match &self.network {
            Some(network) => network.command(member.index(), program),
            None => Spawned::bare_command(program),
        };
        // In its own process group the child does not get Ctrl-C, which would look like a crash. If this process
        // dies, the kernel also resumes a frozen child in such a group, so that it can exit.
        command.process_group(0);
        command
    }

    fn server_command(&self, server: Member) -> Command {
        let (plan, mut command) = (self.plan, self.command(server, &self.plan.farleaf));
        if server == Member::Coordinator {
            command.args(["coordinator", &format!("--memservers={MEMSERVERS}")]);
            command.args([format!("--fabric={}", plan.fabric), format!("--durability={}", plan.durability)]);
            command.arg(format!("--lease={}ms", plan.lease().as_millis()));
            command.args(plan.tiny_nodes.then_some("--tiny-nodes"));
        } else {
            command.args(["memserver", "--coordinator", &self.address(Member::Coordinator)]);
            command.args(["--memory=128MiB", "--max-clients=64", "--ring=128KiB", "--wal-budget=1MiB"]);
        }
        command.args(["--supervised", "--http=127.0.0.1:0", "--listen", &self.address(server)]);
        command.arg("--dir").arg(self.data(server)).env("FARLEAF_TOKEN", worker::TOKEN);
        command
    }

    fn spawn(&mut self, member: Member, mut command: Command) {
        let log = self.data(member).with_extension("log");
        self.slots[member.index()].child = Some(Child::spawn(&mut command, &log));
    }

    fn spawn_worker(&mut self, member: Member, task: Task) -> Outcome {
        self.workers_started += 1;
        let job = Job {
            task,
            worker_number: self.workers_started,
            coordinator: self.address(Member::Coordinator),
            folder: self.folder.to_owned(),
            seed: self.plan.seed,
            pace: self.plan.pace(),
        };
        self.tallies.follow(&job.tally_path())?;
        let mut command = self.command(member, std::env::current_exe()?);
        command.args(&self.plan.worker_arguments).env(worker::JOB_VARIABLE, serde_json::to_string(&job)?);
        self.spawn(member, command);
        Ok(())
    }

    /// Starts them, and does not wait.
    pub fn launch(&mut self, members: &[Member]) -> Outcome {
        members.iter().try_for_each(|&member| match member {
            Member::Worker(_) => self.spawn_worker(member, Task::Load),
            server => {
                self.spawn(server, self.server_command(server));
                Ok(())
            }
        })
    }

    /// Starts them, and waits until the servers among them serve.
    pub fn start(&mut self, members: &[Member]) -> Outcome {
        self.launch(members)?;
        for &server in members.iter().filter(|member| !matches!(member, Member::Worker(_))) {
            let serves = |this: &mut Self| Ok(this.child(server).log().contains(r#"{"started":"#));
            self.wait_for(&format!("{server} to serve"), serves)?;
            let loses = server != Member::Coordinator && self.plan.durability == Durability::Buffered;
            if let Some(called) = self.slots[server.index()].down_since.take().filter(|_| loses) {
                self.crashes.push(Operation {
                    process: 0,
                    called,
                    returned: Some(now()),
                    action: Action::Crash,
                });
            }
        }
        Ok(())
    }

    /// Runs `task` in a process in the first worker's role, and waits until it has ended.
    pub fn perform(&mut self, task: Task) -> Outcome {
        self.spawn_worker(Member::Worker(0), task)?;
        self.await_exits(&[Member::Worker(0)], &format!("the task {task:?}"))
    }

    /// Waits until each of `workers` has exited with success.
    pub fn await_exits(&mut self, workers: &[Member], what: &str) -> Outcome {
        self.wait_for(what, |this| {
            for worker in workers {
                let child = &mut this.slots[worker.index()].child;
                child.take_if(|child| child.status().is_some_and(|status| status.success()));
            }
            Ok(workers.iter().all(|worker| this.slots[worker.index()].child.is_none()))
        })
    }

    pub fn child(&mut self, member: Member) -> &mut Child {
        self.slots[member.index()].child.as_mut().expect("the member runs")
    }

    /// `kill -9` of all of them at once.
    pub fn kill(&mut self, members: &[Member]) {
        let (called, mut victims) = (now(), Vec::new());
        for member in members {
            let slot = &mut self.slots[member.index()];
            slot.down_since.get_or_insert(called);
            victims.extend(slot.child.take());
        }
        victims.iter_mut().for_each(|victim| victim.signal(Signal::KILL));
        victims.iter().for_each(|victim| self.control_pages.extend_from_slice(victim.control_pages()));
    }

    /// Sleeps, and meanwhile watches the processes.
    pub fn sleep(&mut self, time: Duration) -> Outcome {
        let end = Instant::now() + time;
        self.wait_for("time to pass", |_| Ok(Instant::now() >= end))
    }

    pub fn wait_for(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> Outcome<bool>) -> Outcome {
        let end = Instant::now() + WAIT_MAX;
        loop {
            self.expect_no_failure()?;
            if is_done(self)? {
                return Ok(());
            }
            if Instant::now() > end {
                return Err(format!("no progress: waited {WAIT_MAX:?} for {what}").into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Fails if a server has exited, a worker has exited with an error, or the run has been interrupted.
    fn expect_no_failure(&mut self) -> Outcome {
        for member in Member::all(self.plan) {
            let Some(child) = &mut self.slots[member.index()].child else { continue };
            let may_end = matches!(member, Member::Worker(_));
            if let Some(status) = child.status().filter(|status| !(may_end && status.success())) {
                let log = child.log();
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
                return Err(format!("{member} failed ({status}):\n{tail}").into());
            }
        }
        expect_uninterrupted()
    }
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        self.kill(&Member::all(self.plan));
        self.control_pages.iter().for_each(|page| drop(fs::remove_file(page)));
    }
}
