//! Records the results of a run: its trace, its counters, and its first failure.
//!
//! The product's log lines and marks (its counters of rare branches) arrive as `tracing` events. One global
//! subscriber receives them, and files each under the run of the thread that emitted it.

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
use super::trigger::{self, StepKind, StepSite};

/// How often each thing happened, by name.
pub type Counts = BTreeMap<&'static str, u64>;

/// What happened in one run, or in many.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Calls that clients began.
    pub operations: Counts,
    /// Calls that failed with an error that the faults or other clients can explain.
    pub errors: Counts,
    /// Faults that were injected.
    pub faults: Counts,
    /// Rare branches that the product took, by the name of their `Mark`.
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

/// Everything that has been recorded of the current run.
#[derive(Default)]
pub struct Recording {
    pub tally: Tally,
    pub trace: String,
    pub failure: Option<String>,
}

thread_local! {
    static RECORDING: RefCell<Recording> = RefCell::default();
    static IS_TRACING: Cell<bool> = const { Cell::new(false) };
    /// The process whose task is being polled.
    static RUNNING: Cell<Option<Process>> = const { Cell::new(None) };
}

/// Adds a line about a process to the trace. The line is not even formatted if the run is not traced.
macro_rules! trace {
    ($process:expr, $($line:tt)+) => {
        if $crate::world::recorder::is_tracing() {
            $crate::world::recorder::write($process, &format!($($line)+));
        }
    };
}
pub(crate) use trace;

/// Ends the run as a failure, unless the condition holds.
macro_rules! require {
    ($condition:expr, $($why:tt)+) => {
        if !$condition {
            $crate::world::recorder::fail(format!($($why)+));
        }
    };
}
pub(crate) use require;

pub fn reset(is_tracing: bool) {
    static LISTENING: Once = Once::new();
    LISTENING.call_once(|| {
        tracing::subscriber::set_global_default(EventSubscriber)
            .expect("the simulator is the only subscriber");
    });
    RECORDING.take();
    IS_TRACING.set(is_tracing);
}

pub fn take() -> Recording {
    IS_TRACING.set(false);
    RECORDING.take()
}

pub(super) fn set_running(process: Option<Process>) {
    RUNNING.set(process);
}

pub fn is_tracing() -> bool {
    IS_TRACING.get()
}

pub fn write(process: Process, line: &str) {
    let line = format!("{:>10} {process:<16} {line}\n", clock::now());
    RECORDING.with_borrow_mut(|recording| recording.trace.push_str(&line));
}

/// Adds one to the counter `name` in one of the tally's tables.
pub fn count(which: fn(&mut Tally) -> &mut Counts, name: &'static str) {
    RECORDING.with_borrow_mut(|recording| *which(&mut recording.tally).entry(name).or_default() += 1);
}

/// Fails the run. Only the first failure is kept.
pub fn fail(why: String) {
    let process = RUNNING.get().unwrap_or(Process::WORLD);
    let why = format!("at {} in {process}: {why}", clock::now());
    RECORDING.with_borrow_mut(|recording| _ = recording.failure.get_or_insert(why));
}

pub fn has_failed() -> bool {
    RECORDING.with_borrow(|recording| recording.failure.is_some())
}

/// Receives the product's `tracing` events.
struct EventSubscriber;

impl Subscriber for EventSubscriber {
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
            trigger::report_step(StepKind::Mark(mark), StepSite { actor, server: None });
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
