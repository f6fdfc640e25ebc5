//! The simulated cluster: a coordinator and memory servers, each on its own machine and restarted whenever it
//! dies.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use farleaf_common::{Durability, ErrorKind, FabricKind, Result};
use farleaf_compute::Client;
use farleaf_coordinator::Coordinator;
use farleaf_history::Action;
use farleaf_memserver::Memserver;
use tokio::sync::oneshot;

use crate::disk::{DiskFault, Drive};
use crate::history::History;
use crate::runtime::WallClock;
use crate::world::clock::{self, MILLI, Nanos};
use crate::world::executor::{self, sleep, spawn};
use crate::world::process::Process;
use crate::world::random;
use crate::world::recorder::{self, require, trace};
use crate::world::trigger::{self, StepKind};
use crate::{ClientPlan, CrashKind, FabricModel, Plan, fabric, network, runtime};

pub const COORDINATOR: &str = "coordinator";

pub struct Cluster {
    pub plan: Plan,
    pub history: History,
    /// The coordinator's machine, and then those of the memory servers.
    pub machines: RefCell<Vec<Rc<Machine>>>,
    /// For each of the plan's disk crashes so far, whether its server had finished recovering by then.
    pub disk_crashes: RefCell<Vec<bool>>,
}

/// The host of one server. It keeps its name and disk when the server restarts.
pub struct Machine {
    /// The server's name, which is also its network address.
    pub name: String,
    /// The index of the memory server, or `None` for the coordinator.
    memserver: Option<usize>,
    pub drive: Drive,
    pub process: Cell<Process>,
    is_ready: Cell<bool>,
    /// When the server went down, until the history has recorded that crash.
    crashed: Cell<Option<Nanos>>,
}

/// Runs `main` as a process, and returns once that is dead. If `main` returns, the process exits.
pub async fn run_process(process: Process, main: impl Future<Output = ()> + 'static) {
    let (alive, died) = oneshot::channel::<()>();
    spawn(process, async move {
        let _alive = alive;
        main.await;
        process.kill(false);
    });
    let _ = died.await;
    trace!(process, "is dead");
}

impl Cluster {
    pub fn start(plan: Plan) -> Rc<Self> {
        let (history, machines, disk_crashes) = Default::default();
        let cluster = Rc::new(Self { plan, history, machines, disk_crashes });
        (0..=cluster.plan.settings.founders).for_each(|_| cluster.add_machine());
        cluster
    }

    pub fn lease(&self) -> Nanos {
        self.plan.settings.lease.as_nanos() as Nanos
    }

    pub fn add_machine(self: &Rc<Self>) {
        let memserver = self.machines.borrow().len().checked_sub(1);
        let machine = Rc::new(Machine {
            name: memserver.map_or(COORDINATOR.to_owned(), |index| format!("memserver{index}")),
            memserver,
            drive: Drive::default(),
            process: Cell::new(Process::WORLD),
            is_ready: Cell::new(false),
            crashed: Cell::new(None),
        });
        self.machines.borrow_mut().push(machine.clone());
        spawn(Process::WORLD, self.clone().supervise(machine));
    }

    pub fn is_up(&self) -> bool {
        self.machines
            .borrow()
            .iter()
            .all(|machine| machine.is_ready.get() && machine.process.get().is_alive())
    }

    /// How many servers have started and serve, or did so until they died.
    pub fn servers_ready(&self) -> usize {
        self.machines.borrow().iter().filter(|machine| machine.is_ready.get()).count()
    }

    /// The current process of the founding memory server that has the most memory.
    pub fn largest_memserver(&self) -> Process {
        let founders = self.plan.memservers.iter().take(self.plan.settings.founders);
        let largest = founders.zip(1..).max_by_key(|(options, _)| options.memory_bytes);
        self.machines.borrow()[largest.expect("a cluster has a memory server").1].process.get()
    }

    /// How many disk calls have failed because of an injected fault.
    pub fn disk_errors(&self) -> u64 {
        self.machines.borrow().iter().map(|machine| machine.drive.errors()).sum()
    }

    /// The latest process of each server, the coordinator first.
    pub fn servers(&self) -> Vec<Process> {
        let machines = self.machines.borrow();
        machines
            .iter()
            .map(|machine| machine.process.get())
            .filter(|&process| process != Process::WORLD)
            .collect()
    }

    pub async fn connect(&self, process: Process, plan: ClientPlan) -> Result<(Client, WallClock)> {
        let mut options = farleaf_compute::Options::new(COORDINATOR);
        (options.cache_bytes, options.timeout) = (plan.cache_bytes, plan.timeout);
        options.gathers_on_shm = plan.gathers;
        options.fabric = Some(match self.plan.fabric_model {
            FabricModel::Verbs => FabricKind::Verbs,
            FabricModel::Shm => FabricKind::Shm,
        });
        let wall_clock = WallClock::with_skew(self.plan.skew);
        let runtime = runtime::of(process, wall_clock);
        Ok((Client::connect_with(runtime, options, |_| Ok(fabric::client(process))).await?, wall_clock))
    }

    /// Starts the machine's server, and restarts it after a random delay whenever it dies.
    async fn supervise(self: Rc<Self>, machine: Rc<Machine>) {
        loop {
            let process = Process::start(machine.name.clone());
            machine.process.set(process);
            machine.is_ready.set(false);
            self.set_disk_crash(&machine);
            let (cluster, own) = (self.clone(), machine.clone());
            run_process(process, async move {
                let Err(error) = cluster.serve(&own, process).await else { return };
                // A full disk may keep a server from starting, but must not stop one that runs.
                let explaining_errors =
                    if own.is_ready.get() { own.drive.failed_syncs() } else { own.drive.errors() };
                let is_allowed = error.kind() == ErrorKind::Storage && explaining_errors > 0;
                require!(is_allowed, "the server has stopped: {error:?}");
            })
            .await;
            machine.crashed.set(machine.crashed.get().or(process.death().map(|death| death.tick)));
            sleep(random::log_uniform(self.lease() / 2)).await;
            if process.has_lost_power() {
                machine.drive.lose_power();
            }
        }
    }

    /// Arms the plan's next disk crash, if it is for this machine.
    fn set_disk_crash(self: &Rc<Self>, machine: &Rc<Machine>) {
        let Some(crashes) = &self.plan.disk_crashes else { return };
        let is_target = machine.memserver == (!crashes.of_coordinator).then_some(0);
        if let Some(&(steps, crash_kind)) =
            crashes.steps.get(self.disk_crashes.borrow().len()).filter(|_| is_target)
        {
            let (cluster, machine) = (self.clone(), machine.clone());
            trigger::arm(StepKind::Disk, Some(machine.process.get()), steps, move |site| {
                recorder::count(|tally| &mut tally.faults, "crash_at_disk_step");
                cluster.disk_crashes.borrow_mut().push(machine.is_ready.get());
                if crash_kind == CrashKind::FailedSync {
                    machine.drive.inject(DiskFault::Failing, clock::now() + 1);
                    machine.is_ready.set(false);
                    executor::at(clock::now() + MILLI, move || site.actor.kill(false));
                } else {
                    site.actor.kill(crash_kind == CrashKind::PowerLoss);
                }
            });
        }
    }

    /// The main function of a server process.
    async fn serve(&self, machine: &Machine, process: Process) -> Result<()> {
        let (plan, disk) = (&self.plan, Some(machine.drive.mount(process)));
        let runtime = runtime::of(process, WallClock::with_skew(plan.skew));
        let Some(index) = machine.memserver else {
            let coordinator =
                Coordinator::start(runtime, plan.settings, disk, plan.coordinator_checkpoint_bytes).await?;
            let serving = coordinator.clone();
            network::listen(process, &machine.name, move |channel| serving.accept(channel));
            machine.is_ready.set(true);
            return coordinator.ended().await;
        };
        let mut options = plan.memservers[index % plan.memservers.len()].clone();
        (options.coordinator, options.advertise) = (COORDINATOR.to_owned(), machine.name.clone());
        let fabric_model = plan.fabric_model;
        let open_host = move |_, regions, name| fabric::host(process, fabric_model, regions, name);
        let memserver = Memserver::start(runtime, options, disk, open_host).await?;
        network::listen(process, &machine.name, move |channel| memserver.accept(channel));
        machine.is_ready.set(true);
        if let Some(crashed) =
            machine.crashed.take().filter(|_| plan.settings.durability == Durability::Buffered)
        {
            self.history.add(process, crashed, Some(clock::tick()), Action::Crash);
        }
        std::future::pending().await
    }
}
