//! Taking records out of the rings: each is validated, shown to the allocator, and added to the next frame.
//!
//! # Invalid records
//!
//! A record is invalid if it is malformed, lies outside the data regions, or claims memory that its client has not
//! leased. Only a faulty client writes one. It is never logged, nor is any later record of that client, and the
//! client's session is ended. What else happens depends on whether those records store anything:
//!
//! - If they do not, nothing in memory carries their stamps. The ring's frontier stays before them, and other
//!   clients go on.
//! - If they do, the client has probably applied them, and memory no longer matches the log. Other clients may have
//!   read those changes or built on them. So the log stops as it does after a disk failure: no frontier moves
//!   again, and every flush fails. A restart rebuilds memory from the log.
//! - Without a log there is nothing for memory to differ from. The allocator follows the valid operations, so that
//!   memory which the tree may point to is not lent again.

use farleaf_common::journal::Frame;
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{ClientSlot, Op, Ops};

use crate::allocator::Allocator;
use crate::rings::{Disposition, DrainedPositions};
use crate::shared::{Shared, State};
use crate::snapshots::Snapshots;

/// Drains every record that is ready, and adds it to `frame` if there is a log.
///
/// After an error memory differs from the log, and nothing may be logged or published again.
pub fn drain(shared: &Shared, mut frame: Option<&mut Frame>) -> Result<DrainedPositions> {
    let mut state = shared.state.lock();
    let State { rings, allocator, snapshots, rejected, server_ops, .. } = &mut *state;
    let (mut newly_rejected, mut diverged_by) = (Vec::new(), None);
    let server_ops = std::mem::take(server_ops);
    frame.iter_mut().for_each(|frame| frame.extend(&server_ops));
    let drained = rings.drain(shared.memory(), |client_slot, bytes| {
        let ops = Ops::new(bytes, shared.map.data_bytes());
        let kind = inspect(allocator, client_slot, ops.clone());
        if kind == RecordKind::Invalid && rejected.insert(client_slot) {
            newly_rejected.push(client_slot);
        }
        match &mut frame {
            Some(frame) if !rejected.contains(&client_slot) => frame.extend(bytes),
            Some(_) if !stores_anything(ops.clone()) => return Disposition::Discarded,
            Some(_) => (frame, diverged_by) = (None, Some(client_slot)),
            None => {}
        }
        if kind != RecordKind::OnlyStores {
            update_allocator(allocator, snapshots, client_slot, ops);
        }
        Disposition::Taken
    });
    for client_slot in newly_rejected {
        let pid = state.rings.pid(client_slot);
        tracing::error!(
            pid,
            "a client wrote a log record that is malformed or out of bounds; its session ends"
        );
    }
    while shared.lose_oldest_snapshot(&mut state, shared.snapshot_budget_bytes) {}
    match diverged_by {
        None => Ok(drained),
        Some(client_slot) => Err(ErrorKind::Storage.because(format_args!(
            "process {} changed memory with a log record that was rejected as malformed or out of bounds; \
             stop that client, then restart the server to rebuild its memory from the log",
            state.rings.pid(client_slot)
        ))),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RecordKind {
    /// The common case, which the allocator need not see.
    OnlyStores,
    ChangesAllocations,
    Invalid,
}

fn inspect(allocator: &Allocator, client_slot: ClientSlot, ops: Ops<'_>) -> RecordKind {
    let mut kind = RecordKind::OnlyStores;
    for op in ops {
        match op {
            Ok(Op::Locked { .. } | Op::Write { .. } | Op::Zero { .. }) => {}
            Ok(Op::Claim(allocation)) if !allocator.may_claim(client_slot, &allocation) => {
                return RecordKind::Invalid;
            }
            Ok(Op::Claim(_) | Op::Free { .. } | Op::Retain { .. }) => kind = RecordKind::ChangesAllocations,
            // Only the server itself may release a region.
            Ok(Op::Release { .. }) | Err(_) => return RecordKind::Invalid,
        }
    }
    kind
}

/// A client makes its WRITEs from the record's own bytes, with this parser. So it posts none for the operations
/// that cannot be read.
fn stores_anything(ops: Ops<'_>) -> bool {
    ops.flatten().any(|op| matches!(op, Op::Write { .. } | Op::Zero { .. }))
}

fn update_allocator(allocator: &mut Allocator, snapshots: &Snapshots, client_slot: ClientSlot, ops: Ops<'_>) {
    for op in ops.flatten() {
        match op {
            Op::Claim(allocation) if allocator.may_claim(client_slot, &allocation) => {
                allocator.claim(client_slot, allocation);
            }
            Op::Free { offset, generation } => allocator.free(offset, generation, snapshots.newest()),
            Op::Retain { offset, until } => {
                let is_needed = snapshots.oldest().is_some_and(|oldest| oldest <= until);
                allocator.retain(client_slot, offset, is_needed.then_some(until));
            }
            _ => {}
        }
    }
}
