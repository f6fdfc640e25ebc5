//! What a run leaves behind: its trace, its counts, and its first failure.
//!
//! The shipping code's log lines and marks arrive through `tracing`, which keeps each thread's apart.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Once;

use farleaf_common::Mark;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use super::clock;
use super::process::Process;
use super::tripwire::{self, Point, Scene};

/// How often each thing happened, by name.
pub type Counts = BTreeMap<&'static str, u64>;

/// What happened in one run, or in many.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Calls that clients began.
    pub operations: Counts,
    /// Calls that failed in a way that the circumstances allow.
    pub errors: Counts,
    /// Faults that struck.
    pub faults: Counts,
    /// Rare branches that the shipping code took.
    pub marks: Counts,
    /// Races that the simulator saw, by the name of their [`Race`](crate::Race).
    pub races: Counts,
}

impl Tally {
    /// Adds `other` to this.
    pub fn add(&mut self, other: &Self) {
        let ours =
            [&mut self.operations, &mut self.errors, &mut self.faults, &mut self.marks, &mut self.races];
        for (ours, theirs) in ours.into_iter().zip([
            &other.operations,
            &other.errors,
            &other.faults,
            &other.marks,
            &other.races,
        ]) {
            theirs.iter().for_each(|(name, count)| *ours.entry(name).or_default() += count);
        }
    }
}

#[derive(Default)]
pub struct Notes {
    pub tally: Tally,
    pub trace: String,
    pub failure: Option<String>,
}

thread_local! {
    static NOTES: RefCell<Notes> = RefCell::default();
    static IS_TRACING: Cell<bool> = const { Cell::new(false) };
    /// The process whose task is being polled.
    static RUNNING: Cell<Option<Process>> = const { Cell::new(None) };
}

/// Adds a line to the trace, if there is one, in the name of a process.
macro_rules! trace {
    ($process:expr, $($line:tt)+) => {
        if $crate::world::notes::is_tracing() {
            $crate::world::notes::write($process, &format!($($line)+));
        }
    };
}
pub(crate) use trace;

/// Ends the run as a failure, unless the condition holds.
macro_rules! require {
    ($condition:expr, $($why:tt)+) => {
        if !$condition {
            $crate::world::notes::fail(format!($($why)+));
        }
    };
}
pub(crate) use require;

pub fn reset(is_tracing: bool) {
    static LISTENING: Once = Once::new();
    LISTENING.call_once(|| {
        tracing::subscriber::set_global_default(Listener).expect("the simulator is the only subscriber");
    });
    NOTES.take();
    IS_TRACING.set(is_tracing);
}

pub fn take() -> Notes {
    IS_TRACING.set(false);
    NOTES.take()
}

pub(super) fn set_running(process: Option<Process>) {
    RUNNING.set(process);
}

pub fn is_tracing() -> bool {
    IS_TRACING.get()
}

pub fn write(process: Process, line: &str) {
    let line = format!("{:>10} {process:<16} {line}\n", clock::now());
    NOTES.with_borrow_mut(|notes| notes.trace.push_str(&line));
}

pub fn count(which: fn(&mut Tally) -> &mut Counts, name: &'static str) {
    NOTES.with_borrow_mut(|notes| *which(&mut notes.tally).entry(name).or_default() += 1);
}

pub fn fail(why: String) {
    let process = RUNNING.get().unwrap_or(Process::WORLD);
    let why = format!("at {} in {process}: {why}", clock::now());
    NOTES.with_borrow_mut(|notes| _ = notes.failure.get_or_insert(why));
}

pub fn has_failed() -> bool {
    NOTES.with_borrow(|notes| notes.failure.is_some())
}

struct Listener;

impl Subscriber for Listener {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
    }

    fn event(&self, event: &Event<'_>) {
        let is_mark = event.metadata().target() == "farleaf_common::mark";
        let Some(actor) = RUNNING.get().filter(|actor| actor.is_alive() && (is_mark || is_tracing())) else {
            return;
        };
        let mut line = String::with_capacity(32);
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(line, "{value:?}"),
                name => write!(line, "; {name}={value:?}"),
            };
        });
        trace!(actor, "{} {line}", if is_mark { "mark" } else { "log" });
        if let Some(&mark) = Mark::ALL.iter().find(|mark| is_mark && mark.name() == line) {
            count(|tally| &mut tally.marks, mark.name());
            tripwire::pass(Point::Mark(mark), Scene { actor, server: None });
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
