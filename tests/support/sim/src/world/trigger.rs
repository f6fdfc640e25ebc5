//! Triggers that inject a fault at an exact step, such as the third disk write of a process.
//!
//! The fabric, the disk, the workload and the product's marks report each step with [`report_step`]. A trigger
//! that is due runs inside that call, so the fault lands exactly between two steps.

use std::cell::RefCell;

use farleaf_common::Mark;

use super::process::Process;

/// A kind of step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepKind {
    /// A client begins a call.
    Operation,
    /// A fragment of a WRITE, or an atomic, has reached a memory server.
    Write,
    /// A write, sync, creation, rename or removal is about to be made, or a sync has just been.
    Disk,
    /// The product takes a rare branch.
    Mark(Mark),
}

/// Which process took a step and, for a verb, on which server's memory.
#[derive(Clone, Copy, Debug)]
pub struct StepSite {
    pub actor: Process,
    pub server: Option<Process>,
}

struct Trigger {
    step_kind: StepKind,
    actor: Option<Process>,
    steps_to_skip: u64,
    fire: Box<dyn FnOnce(StepSite)>,
}

thread_local!(static TRIGGERS: RefCell<Vec<Trigger>> = const { RefCell::new(Vec::new()) });

pub fn clear() {
    drop(TRIGGERS.take());
}

/// Arms a trigger. It skips `skipped_steps` steps of this kind, by `actor` or else by any process, and calls
/// `fire` at the next one.
pub fn arm(
    step_kind: StepKind,
    actor: Option<Process>,
    skipped_steps: u64,
    fire: impl FnOnce(StepSite) + 'static,
) {
    TRIGGERS.with_borrow_mut(|triggers| {
        triggers.push(Trigger { step_kind, actor, steps_to_skip: skipped_steps, fire: Box::new(fire) })
    });
}

/// Reports that a step is being taken, and fires the triggers that are due.
pub fn report_step(step_kind: StepKind, site: StepSite) {
    let is_due = |trigger: &mut Trigger| {
        if trigger.step_kind != step_kind || trigger.actor.is_some_and(|actor| actor != site.actor) {
            return false;
        }
        trigger.steps_to_skip.checked_sub(1).map(|left| trigger.steps_to_skip = left).is_none()
    };
    for trigger in TRIGGERS.with_borrow_mut(|triggers| triggers.extract_if(.., is_due).collect::<Vec<_>>()) {
        (trigger.fire)(site);
    }
}
