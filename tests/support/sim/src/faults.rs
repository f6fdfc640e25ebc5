//! What goes wrong, and when.
//!
//! A moment picked at random is nearly always a dull one. So a fault waits until the workload has got some
//! way, and then for a step: a WRITE landing, a disk being written, or a rare branch being taken.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use farleaf_common::Mark;

use crate::cluster::{Cluster, Machine};
use crate::disk::Trouble;
use crate::hog::hog;
use crate::world::clock::{self, MICRO, MILLI, Nanos};
use crate::world::dice::{chance, index, number, pick, spread, weighted};
use crate::world::executor;
use crate::world::notes::{self, trace};
use crate::world::process::{self, Cut, Plane, Process};
use crate::world::tripwire::{self, Point, Scene};

/// A fault whose step does not come within this many calls strikes at a call.
const PATIENCE_OPERATIONS: u64 = 60;

/// Branches in the middle of, or just after, work that spans servers.
const DELICATE: &[Mark] = &[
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
    /// Somebody leases all the room for leaves, on one server or on all, for a while.
    Squeeze = "squeeze" * 2,
    /// A new memory server joins.
    Join = "join" * 1,
}

impl Fault {
    /// Whether a cluster without disks would lose its data.
    pub(crate) fn needs_disks(self) -> bool {
        matches!(self, Self::CrashMemserver | Self::CrashAll)
    }
}

pub struct Nemesis {
    cluster: Rc<Cluster>,
    /// The process in each client's place.
    pub clients: RefCell<Vec<Process>>,
    has_stopped: Cell<bool>,
    /// When the last failing disk or squeeze is over.
    repaired: Cell<Nanos>,
}

impl Nemesis {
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
            // Some come in pairs, so that the second meets the repair of the first.
            if !chance(0.25) {
                operations = number(..cluster.plan.operations);
            }
            let this = this.clone();
            tripwire::set(Point::Operation, None, operations, move |_| this.arm(fault));
        }
        this
    }

    /// Lets no more faults strike, and waits until those that did are over.
    pub async fn stop(&self) {
        self.has_stopped.set(true);
        executor::sleep_until(process::troubled_until().max(self.repaired.get() + 1)).await;
        executor::wait_for(|| self.cluster.is_up()).await;
    }

    fn arm(self: Rc<Self>, fault: Fault) {
        let hits_disk = matches!(fault, Fault::CrashMemserver | Fault::CrashCoordinator | Fault::CrashAll);
        let (point, passes, lag) = weighted(&[
            ((Point::Write, number(..40), 0), 4),
            ((Point::Disk, number(..30), 0), if hits_disk { 3 } else { 0 }),
            ((Point::Mark(pick(DELICATE)), 0, pick(&[0, 1, 1]) * spread(400 * MICRO)), 5),
        ]);
        let pending = Rc::new(Cell::new(Some(self)));
        for (point, passes) in [(point, passes), (Point::Operation, PATIENCE_OPERATIONS)] {
            let pending = pending.clone();
            tripwire::set(point, None, passes, move |scene| match pending.take() {
                Some(this) if lag == 0 => this.strike(fault, scene),
                Some(this) => executor::at(clock::now() + lag, move || this.strike(fault, scene)),
                None => {}
            });
        }
    }

    /// The machine on the scene, or else any. Machine 0 is the coordinator's.
    fn machine(&self, scene: Scene, first: usize) -> Rc<Machine> {
        let machines = &self.cluster.machines.borrow()[first..];
        let involved = [Some(scene.actor), scene.server.filter(|_| chance(0.7))];
        let found = machines.iter().find(|machine| involved.contains(&Some(machine.process.get())));
        found.unwrap_or(&machines[index(..machines.len())]).clone()
    }

    fn strike(self: Rc<Self>, fault: Fault, scene: Scene) {
        if self.has_stopped.get() {
            return;
        }
        let (clients, servers) = (self.clients.borrow().clone(), self.cluster.servers());
        let client = if clients.contains(&scene.actor) { scene.actor } else { pick(&clients) };
        let machine = self.machine(scene, usize::from(fault == Fault::CrashMemserver));
        let victim = match fault {
            Fault::KillClient | Fault::FreezeClient | Fault::CutOffClient | Fault::BreakLinks => client,
            Fault::CrashCoordinator => servers[0],
            _ => machine.process.get(),
        };
        if victim == Process::WORLD {
            return;
        }
        let (lease, loses_power) = (self.cluster.lease(), chance(0.5));
        let until = clock::now() + pick(&[spread(lease), number(lease * 7 / 10..lease * 3 / 2)]);
        let peer = pick(&[None, scene.server.or(Some(pick(&servers)))]).filter(|&peer| peer != victim);
        let plane = pick(&[None, None, Some(Plane::Control), Some(Plane::Verbs)]);
        let cut = Cut { process: victim, peer, plane, breaks: false, until };
        notes::count(|tally| &mut tally.faults, fault.name());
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
            Fault::CutOffClient | Fault::CutOffServer => cut.begin(),
            Fault::BreakLinks => Cut { breaks: true, until: clock::now() + spread(MILLI), ..cut }.begin(),
            Fault::FullDisk => self.spoil(machine, Trouble::Full),
            Fault::FailingDisk => self.spoil(machine, Trouble::Failing),
            Fault::Squeeze => self.squeeze(chance(0.5).then_some(&machine.name), until),
            Fault::Join => self.cluster.add_machine(),
        }
    }

    fn squeeze(&self, only: Option<&String>, until: Nanos) {
        let (process, only) = (Process::start("hog".to_owned()), only.cloned());
        executor::spawn(process, async move { drop(hog(process, only).await) });
        executor::at(until, move || process.kill(false));
        self.repaired.set(self.repaired.get().max(until));
    }

    /// An operator mends the disk after a while, and restarts a server whose sync has failed.
    /// After a full disk, a server must resume by itself.
    fn spoil(&self, machine: Rc<Machine>, trouble: Trouble) {
        let (errors, until) = (machine.drive.failed_syncs(), clock::now() + spread(self.cluster.lease()));
        let repaired = until + spread(self.cluster.lease() / 2);
        machine.drive.suffer(trouble, until);
        self.repaired.set(self.repaired.get().max(repaired));
        executor::at(repaired, move || {
            if machine.drive.failed_syncs() > errors {
                machine.process.get().kill(chance(0.2));
            }
        });
    }
}
