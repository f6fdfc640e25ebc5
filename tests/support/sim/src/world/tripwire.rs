//! Lets a fault strike at an exact step, from inside whatever takes that step.

use std::cell::RefCell;

use farleaf_common::Mark;

use super::process::Process;

/// A kind of step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// A client begins a call.
    Operation,
    /// A piece of a WRITE, or an atomic, has landed.
    Write,
    /// A write, sync, creation, rename or removal is about to be made, or a sync has just been.
    Disk,
    /// A rare branch is taken.
    Mark(Mark),
}

/// Who took the step, and on whose memory.
#[derive(Clone, Copy, Debug)]
pub struct Scene {
    pub actor: Process,
    pub server: Option<Process>,
}

struct Wire {
    point: Point,
    actor: Option<Process>,
    passes_left: u64,
    strike: Box<dyn FnOnce(Scene)>,
}

thread_local!(static WIRES: RefCell<Vec<Wire>> = const { RefCell::new(Vec::new()) });

pub fn clear() {
    drop(WIRES.take());
}

/// Lets `passes` steps of this kind go by, of `actor` or of anybody, and strikes at the next.
pub fn set(point: Point, actor: Option<Process>, passes: u64, strike: impl FnOnce(Scene) + 'static) {
    WIRES.with_borrow_mut(|wires| {
        wires.push(Wire { point, actor, passes_left: passes, strike: Box::new(strike) })
    });
}

pub fn pass(point: Point, scene: Scene) {
    let trips = |wire: &mut Wire| {
        if wire.point != point || wire.actor.is_some_and(|actor| actor != scene.actor) {
            return false;
        }
        wire.passes_left.checked_sub(1).map(|left| wire.passes_left = left).is_none()
    };
    for wire in WIRES.with_borrow_mut(|wires| wires.extract_if(.., trips).collect::<Vec<_>>()) {
        (wire.strike)(scene);
    }
}
