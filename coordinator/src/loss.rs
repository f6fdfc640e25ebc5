//! Giving up the damaged end of the coordinator's log, at an operator's request.
//!
//! The memory servers have lost nothing, so their data may use ids and regions that the lost commands gave out.
//! None of those may be given out a second time.

use std::collections::BTreeMap;
use std::sync::Arc;

use farleaf_common::journal::{Journal, Loss, MANIFEST, Owner};
use farleaf_common::protocol::coordinator::RegionUse;
use farleaf_common::{Disk, ErrorKind, Result};
use farleaf_layout::{ServerId, TreeId};

use crate::state::{Change, Command, Tables};
use crate::store::replay;

/// More epochs and tree ids than any log holds.
const SKIPPED_IDS: u64 = 1 << 32;

/// Gives up the log of a stopped coordinator from its first damage on, which must be in the file `segment`.
///
/// It blocks. The folder changes in one atomic step.
pub fn accept_loss(disk: Arc<dyn Disk>, segment: &str) -> Result<Loss> {
    let missing = ErrorKind::InvalidInput.because(format_args!("{} is missing", disk.path(MANIFEST)));
    let mut journal = Journal::load(disk, Owner::Coordinator)?.ok_or(missing)?;
    let loss = journal.cut_at_damage(segment)?;
    let mut state = replay(&mut journal)?;
    if state.tables().members.len() < state.tables().fixed.founders {
        return Err(ErrorKind::Corrupt.because(
            "the damaged part of the log says which memory server is which, so it cannot be given up; restore the \
             cluster from a backup",
        ));
    }
    state.apply(in_place_of_lost_commands(state.tables())).expect("free regions hold no objects");
    journal.commit_checkpoint(BTreeMap::new(), &state)?;
    Ok(loss)
}

fn in_place_of_lost_commands(tables: &Tables) -> Command {
    let tree = TreeId(tables.last_tree + SKIPPED_IDS);
    let mut command =
        vec![Change::Epoch(tables.epoch + SKIPPED_IDS), Change::TreeBegun(tree), Change::TreeForgotten(tree)];
    // Any free region may have been lent since, and hold nodes or extents. So each server gets them all, and will
    // return those that it finds empty.
    for (member, server) in tables.members.iter().zip((0..).map(ServerId)) {
        let lend = |region| Change::Region { server, region, usage: Some(RegionUse::Allocator) };
        command.extend(member.free_regions().map(lend));
    }
    command
}
