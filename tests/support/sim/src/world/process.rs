//! The table of simulated processes, and what can be done to one from outside: kill it, freeze it, or partition it
//! from the network.

use std::cell::RefCell;
use std::fmt;

use super::clock::{self, Nanos};

/// One process, from its start to its death. A restarted server is a new process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(pub u32);

#[derive(Clone, Copy, Debug)]
pub struct Death {
    pub tick: Nanos,
    /// Whether its host lost power. If so, its disk loses unsynced data, and its peers get no notice that its
    /// connections have closed.
    pub lost_power: bool,
}

/// A kind of traffic: control messages over TCP, or one-sided verbs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plane {
    Control,
    Verbs,
}

/// A network partition between one process and one or all of its peers.
#[derive(Clone, Copy, Debug)]
pub struct Partition {
    pub process: Process,
    /// The peer that cannot be reached, or `None` for every peer.
    pub peer: Option<Process>,
    /// The kind of traffic that is affected, or `None` for both kinds.
    pub plane: Option<Plane>,
    /// Whether connections break. Otherwise their traffic is held until the partition ends, and arrives late.
    pub breaks: bool,
    pub until: Nanos,
}

struct ProcessState {
    name: String,
    death: Option<Death>,
    frozen_until: Nanos,
}

#[derive(Default)]
struct Table {
    processes: Vec<ProcessState>,
    partitions: Vec<Partition>,
    /// Dead processes whose tasks have not been dropped yet.
    undropped: Vec<Process>,
    disruptions_end: Nanos,
}

thread_local!(static TABLE: RefCell<Table> = RefCell::default());

pub fn reset() {
    TABLE.take();
    Process::start("world".to_owned());
}

/// The partition that separates two processes now, if there is one.
pub fn partition_between(first: Process, second: Process, plane: Plane) -> Option<Partition> {
    let separates = |partition: &Partition, near, far| {
        partition.process == near && partition.peer.is_none_or(|peer| peer == far)
    };
    TABLE.with_borrow(|table| {
        table.partitions.iter().copied().find(|partition| {
            partition.until > clock::now()
                && partition.plane.is_none_or(|only| only == plane)
                && (separates(partition, first, second) || separates(partition, second, first))
        })
    })
}

/// When the last freeze or partition ends.
pub fn disruptions_end() -> Nanos {
    TABLE.with_borrow(|table| table.disruptions_end)
}

pub fn kill_all() {
    (0..TABLE.with_borrow(|table| table.processes.len())).for_each(|index| Process(index as u32).kill(false));
}

pub(super) fn take_undropped() -> Option<Process> {
    TABLE.with_borrow_mut(|table| table.undropped.pop())
}

impl Partition {
    pub fn begin(self) {
        TABLE.with_borrow_mut(|table| {
            table.partitions.retain(|partition| partition.until > clock::now());
            table.partitions.push(self);
            table.disruptions_end = table.disruptions_end.max(self.until);
        });
    }
}

impl Process {
    /// The pseudo-process that runs the network, the fault injection and the checks. No fault affects it.
    pub const WORLD: Self = Self(0);

    pub fn start(name: String) -> Self {
        TABLE.with_borrow_mut(|table| {
            table.processes.push(ProcessState { name, death: None, frozen_until: 0 });
            Self(table.processes.len() as u32 - 1)
        })
    }

    /// Kills the process. From this instant nothing that it does has any effect, although its tasks are dropped
    /// only after the current poll.
    pub fn kill(self, lost_power: bool) {
        TABLE.with_borrow_mut(|table| {
            let death = Death { tick: clock::tick(), lost_power: false };
            table.processes[self.0 as usize].death.get_or_insert(death).lost_power |= lost_power;
            table.undropped.push(self);
        });
    }

    pub fn death(self) -> Option<Death> {
        TABLE.with_borrow(|table| table.processes[self.0 as usize].death)
    }

    pub fn is_alive(self) -> bool {
        self.death().is_none()
    }

    pub fn has_lost_power(self) -> bool {
        self.death().is_some_and(|death| death.lost_power)
    }

    pub fn freeze(self, until: Nanos) {
        TABLE.with_borrow_mut(|table| {
            table.processes[self.0 as usize].frozen_until = until;
            table.disruptions_end = table.disruptions_end.max(until);
        });
    }

    pub fn frozen_until(self) -> Option<Nanos> {
        let until = TABLE.with_borrow(|table| table.processes[self.0 as usize].frozen_until);
        (until > clock::now()).then_some(until)
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        TABLE.with_borrow(|table| f.pad(&format!("{}/{}", table.processes[self.0 as usize].name, self.0)))
    }
}
