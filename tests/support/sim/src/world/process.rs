//! Processes, and what can be done to one from outside: kill it, freeze it, or cut it off.

use std::cell::RefCell;
use std::fmt;

use super::clock::{self, Nanos};

/// One run of one program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(pub u32);

#[derive(Clone, Copy, Debug)]
pub struct Death {
    pub tick: Nanos,
    /// Then its disk forgets what was not synced, and nobody closes its connections.
    pub lost_power: bool,
}

/// A kind of traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plane {
    Control,
    Verbs,
}

/// Trouble on the paths of one process.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub process: Process,
    /// `None` for every peer.
    pub peer: Option<Process>,
    /// `None` for both.
    pub plane: Option<Plane>,
    /// Whether connections fail. Otherwise their traffic waits, and arrives late.
    pub breaks: bool,
    pub until: Nanos,
}

struct Entry {
    name: String,
    death: Option<Death>,
    frozen_until: Nanos,
}

#[derive(Default)]
struct Table {
    entries: Vec<Entry>,
    cuts: Vec<Cut>,
    /// Dead processes whose tasks have not been dropped yet.
    corpses: Vec<Process>,
    troubled_until: Nanos,
}

thread_local!(static TABLE: RefCell<Table> = RefCell::default());

pub fn reset() {
    TABLE.take();
    Process::start("world".to_owned());
}

/// The cut between two processes, if there is one now.
pub fn cut_between(first: Process, second: Process, plane: Plane) -> Option<Cut> {
    let parts = |cut: &Cut, near, far| cut.process == near && cut.peer.is_none_or(|peer| peer == far);
    TABLE.with_borrow(|table| {
        table.cuts.iter().copied().find(|cut| {
            cut.until > clock::now()
                && cut.plane.is_none_or(|only| only == plane)
                && (parts(cut, first, second) || parts(cut, second, first))
        })
    })
}

/// When the last freeze or cut ends.
pub fn troubled_until() -> Nanos {
    TABLE.with_borrow(|table| table.troubled_until)
}

pub fn kill_all() {
    (0..TABLE.with_borrow(|table| table.entries.len())).for_each(|index| Process(index as u32).kill(false));
}

pub(super) fn take_corpse() -> Option<Process> {
    TABLE.with_borrow_mut(|table| table.corpses.pop())
}

impl Cut {
    pub fn begin(self) {
        TABLE.with_borrow_mut(|table| {
            table.cuts.retain(|cut| cut.until > clock::now());
            table.cuts.push(self);
            table.troubled_until = table.troubled_until.max(self.until);
        });
    }
}

impl Process {
    /// Runs the network, the faults and the checks. Nothing happens to it.
    pub const WORLD: Self = Self(0);

    pub fn start(name: String) -> Self {
        TABLE.with_borrow_mut(|table| {
            table.entries.push(Entry { name, death: None, frozen_until: 0 });
            Self(table.entries.len() as u32 - 1)
        })
    }

    /// From this instant nothing that it does has any effect. Its tasks are dropped later.
    pub fn kill(self, lost_power: bool) {
        TABLE.with_borrow_mut(|table| {
            let death = Death { tick: clock::tick(), lost_power: false };
            table.entries[self.0 as usize].death.get_or_insert(death).lost_power |= lost_power;
            table.corpses.push(self);
        });
    }

    pub fn death(self) -> Option<Death> {
        TABLE.with_borrow(|table| table.entries[self.0 as usize].death)
    }

    pub fn is_alive(self) -> bool {
        self.death().is_none()
    }

    pub fn has_lost_power(self) -> bool {
        self.death().is_some_and(|death| death.lost_power)
    }

    pub fn freeze(self, until: Nanos) {
        TABLE.with_borrow_mut(|table| {
            table.entries[self.0 as usize].frozen_until = until;
            table.troubled_until = table.troubled_until.max(until);
        });
    }

    pub fn frozen_until(self) -> Option<Nanos> {
        let until = TABLE.with_borrow(|table| table.entries[self.0 as usize].frozen_until);
        (until > clock::now()).then_some(until)
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        TABLE.with_borrow(|table| f.pad(&format!("{}/{}", table.entries[self.0 as usize].name, self.0)))
    }
}
