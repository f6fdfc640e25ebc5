//! The kinds of fault, and the choice of when and where to inject each.
//!
//! At a randomly chosen time, usually nothing interesting is under way. So a fault first waits for a random number
//! of calls, and then for a particular step: a WRITE landing, a disk operation, or a rare branch of the product.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use farleaf_common::Mark;

use crate::cluster::{Cluster, Machine};
use crate::disk::DiskFault;
use crate::memory_pressure::lease_all_leaf_space;
use crate::world::clock::{self, MICRO, MILLI, Nanos};
use crate::world::executor;
use crate::world::process::{self, Partition, Plane, Process};
use crate::world::random::{chance, index, log_uniform, number, pick, weighted};
use crate::world::recorder::{self, trace};
use crate::world::trigger::{self, StepKind, StepSite};

/// If the chosen step does not come within this many calls, the fault is injected at the start of a call.
const STEP_WAIT_CALLS_MAX: u64 = 60;

/// Marks that are hit in the middle of, or just after, work that spans servers. A crash is most dangerous there.
const CROSS_SERVER_MARKS: &[Mark] = &[
    Mark::LinkWait,
    Mark::LinkWait,
    Mark::CrossSplit,
    Mark::CrossMerge,
    Mark::CrossExtent,
    Mark::MergeRace,
    Mark::RootSplit,
    Mark::RootCollapse,
    Mark::ReadWait,
    Mark::SnapshotCopy,
    Mark::IntentResolved,
    Mark::RegionReturned,
];

macro_rules! faults {
    ($($(#[$doc:meta])+ $variant:ident = $name:literal * $weight:literal,)+) => {
        /// Something that goes wrong.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Fault { $($(#[$doc])+ $variant,)+ }

        impl Fault {
            /// Every fault, with how common it is.
            pub const WEIGHTS: &[(Self, u32)] = &[$((Self::$variant, $weight)),+];

            /// Its name in a [`Tally`](crate::Tally).
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }
        }
    };
}

faults! {
    /// A client dies, perhaps with its host.
    KillClient = "kill_client" * 6,
    /// A client stops for a while, often for longer than its lease.
    FreezeClient = "freeze_client" * 3,
    /// A client's traffic is held up, and then arrives late.
    CutOffClient = "cut_off_client" * 4,
    /// A client's connections fail, and its batches with them.
    BreakLinks = "break_links" * 3,
    /// A memory server dies, perhaps with its host.
    CrashMemserver = "crash_memserver" * 10,
    /// The coordinator dies, perhaps with its host.
    CrashCoordinator = "crash_coordinator" * 2,
    /// Every process dies at once.
    CrashAll = "crash_all" * 2,
    /// A server stops for a while.
    FreezeServer = "freeze_server" * 1,
    /// A server's traffic is held up.
    CutOffServer = "cut_off_server" * 1,
    /// A server's disk is full for a while.
    FullDisk = "full_disk" * 1,
    /// A server's syncs fail for a while.
    FailingDisk = "failing_disk" * 1,
    /// Another client leases all the room for leaves, on one server or on all, for a while.
    MemoryPressure = "memory_pressure" * 2,
    /// A new memory server joins.
    Join = "join" * 1,
}

impl Fault {
    /// Whether this fault would destroy the data of a cluster with durability `none`.
    pub(crate) fn needs_disks(self) -> bool {
        matches!(self, Self::CrashMemserver | Self::CrashAll)
    }
}

/// Injects the faults of a plan.
pub struct FaultInjector {
    cluster: Rc<Cluster>,
    /// The current process of each of the plan's clients.
    pub clients: RefCell<Vec<Process>>,
    has_stopped: Cell<bool>,
    /// When the last disk fault or memory pressure is over.
    repaired: Cell<Nanos>,
}

impl FaultInjector {
    pub fn start(cluster: &Rc<Cluster>) -> Rc<Self> {
        let clients = vec![Process::WORLD; cluster.plan.clients.len()].into();
        let this = Rc::new(Self {
            cluster: cluster.clone(),
            clients,
            has_stopped: false.into(),
            repaired: 0.into(),
        });
        let mut operations = 0;
        for &fault in &cluster.plan.faults {
            // A quarter of the faults are armed together with the one before, so that one hits the recovery from
            // the other.
            if !chance(0.25) {
                operations = number(..cluster.plan.operations);
            }
            let this = this.clone();
            trigger::arm(StepKind::Operation, None, operations, move |_| this.arm(fault));
        }
        this
    }

    /// Injects no more faults, and waits until those in progress are over and every server is up.
    pub async fn stop(&self) {
        self.has_stopped.set(true);
        executor::sleep_until(process::disruptions_end().max(self.repaired.get() + 1)).await;
        executor::wait_for(|| self.cluster.is_up()).await;
    }

    /// Chooses a step for `fault`, and arms a trigger for it.
    fn arm(self: Rc<Self>, fault: Fault) {
        let hits_disk = matches!(fault, Fault::CrashMemserver | Fault::CrashCoordinator | Fault::CrashAll);
        let (step_kind, skipped_steps, lag) = weighted(&[
            ((StepKind::Write, number(..40), 0), 4),
            ((StepKind::Disk, number(..30), 0), if hits_disk { 3 } else { 0 }),
            ((StepKind::Mark(pick(CROSS_SERVER_MARKS)), 0, pick(&[0, 1, 1]) * log_uniform(400 * MICRO)), 5),
        ]);
        let pending = Rc::new(Cell::new(Some(self)));
        for (step_kind, skipped_steps) in
            [(step_kind, skipped_steps), (StepKind::Operation, STEP_WAIT_CALLS_MAX)]
        {
            let pending = pending.clone();
            trigger::arm(step_kind, None, skipped_steps, move |site| match pending.take() {
                Some(this) if lag == 0 => this.inject(fault, site),
                Some(this) => executor::at(clock::now() + lag, move || this.inject(fault, site)),
                None => {}
            });
        }
    }

    /// The machine of a server that was involved in the step, or else a random one. Machines below index `first`
    /// are left out; the coordinator's has index 0.
    fn machine(&self, site: StepSite, first: usize) -> Rc<Machine> {
        let machines = &self.cluster.machines.borrow()[first..];
        let involved = [Some(site.actor), site.server.filter(|_| chance(0.7))];
        let found = machines.iter().find(|machine| involved.contains(&Some(machine.process.get())));
        found.unwrap_or(&machines[index(..machines.len())]).clone()
    }

    fn inject(self: Rc<Self>, fault: Fault, site: StepSite) {
        if self.has_stopped.get() {
            return;
        }
        let (clients, servers) = (self.clients.borrow().clone(), self.cluster.servers());
        let client = if clients.contains(&site.actor) { site.actor } else { pick(&clients) };
        let machine = self.machine(site, usize::from(fault == Fault::CrashMemserver));
        let victim = match fault {
            Fault::KillClient | Fault::FreezeClient | Fault::CutOffClient | Fault::BreakLinks => client,
            Fault::CrashCoordinator => servers[0],
            _ => machine.process.get(),
        };
        if victim == Process::WORLD {
            return;
        }
        let (lease, loses_power) = (self.cluster.lease(), chance(0.5));
        let until = clock::now() + pick(&[log_uniform(lease), number(lease * 7 / 10..lease * 3 / 2)]);
        let peer = pick(&[None, site.server.or(Some(pick(&servers)))]).filter(|&peer| peer != victim);
        let plane = pick(&[None, None, Some(Plane::Control), Some(Plane::Verbs)]);
        let partition = Partition { process: victim, peer, plane, breaks: false, until };
        recorder::count(|tally| &mut tally.faults, fault.name());
        trace!(
            victim,
            "FAULT {} (until {until}, loses power: {loses_power}, {peer:?}, {plane:?})",
            fault.name()
        );
        match fault {
            Fault::KillClient | Fault::CrashMemserver | Fault::CrashCoordinator => victim.kill(loses_power),
            Fault::CrashAll => {
                let all = servers.into_iter().chain(clients).filter(|&process| process != Process::WORLD);
                all.for_each(|process| process.kill(loses_power));
            }
            Fault::FreezeClient | Fault::FreezeServer => victim.freeze(until),
            Fault::CutOffClient | Fault::CutOffServer => partition.begin(),
            Fault::BreakLinks => {
                Partition { breaks: true, until: clock::now() + log_uniform(MILLI), ..partition }.begin()
            }
            Fault::FullDisk => self.inject_disk_fault(machine, DiskFault::Full),
            Fault::FailingDisk => self.inject_disk_fault(machine, DiskFault::Failing),
            Fault::MemoryPressure => self.apply_memory_pressure(chance(0.5).then_some(&machine.name), until),
            Fault::Join => self.cluster.add_machine(),
        }
    }

    fn apply_memory_pressure(&self, only: Option<&String>, until: Nanos) {
        let (process, only) = (Process::start("leaser".to_owned()), only.cloned());
        executor::spawn(process, async move { drop(lease_all_leaf_space(process, only).await) });
        executor::at(until, move || process.kill(false));
        self.repaired.set(self.repaired.get().max(until));
    }

    /// Makes the disk fail for a while. Some time after that, a server that got an error is restarted, as an
    /// operator would do.
    fn inject_disk_fault(&self, machine: Rc<Machine>, disk_fault: DiskFault) {
        let (errors, until) =
            (machine.drive.failed_syncs(), clock::now() + log_uniform(self.cluster.lease()));
        let repaired = until + log_uniform(self.cluster.lease() / 2);
        machine.drive.inject(disk_fault, until);
        self.repaired.set(self.repaired.get().max(repaired));
        executor::at(repaired, move || {
            if machine.drive.failed_syncs() > errors {
                machine.process.get().kill(chance(0.2));
            }
        });
    }
}
