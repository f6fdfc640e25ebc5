//! Checkpoints, which replace the sealed log segments with new region files.
//!
//! A checkpoint loads the old file of each changed region into scratch memory, applies the sealed log to it, and
//! writes a new file. It never reads the live memory, so it needs no locks and writers go on meanwhile.

use std::collections::BTreeSet;

use farleaf_common::journal::{Journal, WriteError};
use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_fabric::Memory;
use farleaf_layout::REGION_BYTES;

use super::image::{Image, read_frame};

/// Regions are processed in groups, and the log is read once for each group. So the scratch memory is 256
/// MiB, or an eighth of the changed regions if that is more, and the log is read at most eight times over.
const REGIONS_PER_PASS_MIN: usize = 16;
const PASSES_MAX: usize = 8;

/// When a checkpoint replaces the old region files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// All in one step, at the end. The disk must have room for a second copy of every changed region.
    Normal,
    /// Each as soon as its successor is written. That takes more syncs, but room for only one second copy.
    ///
    /// After a crash in between, the log is replayed over files that hold its changes already. That is harmless,
    /// because each operation sets bytes or an allocation to a value and never reads what was there.
    LowSpace,
}

/// Replaces the sealed segments with new region files. After an error the folder still holds everything.
pub fn run(journal: &mut Journal, data_bytes: u64, mode: Mode) -> Result<(), WriteError> {
    write_files(journal, data_bytes, mode).inspect(|()| Mark::Checkpoint.hit()).inspect_err(|_| {
        if let Err(error) = journal.abandon_checkpoint() {
            tracing::warn!(%error, "cannot remove the files of a failed checkpoint");
        }
    })
}

fn write_files(journal: &mut Journal, data_bytes: u64, mode: Mode) -> Result<(), WriteError> {
    let (mut ring_end, mut changed): (u64, _) = (journal.state()?, BTreeSet::new());
    journal.read_sealed(|frame| {
        ring_end = ring_end.max(read_frame(frame, data_bytes, |region, _| _ = changed.insert(region))?);
        Ok(())
    })?;
    let changed = Vec::from_iter(changed);
    let per_pass = changed.len().div_ceil(PASSES_MAX).max(REGIONS_PER_PASS_MIN);
    let scratch = scratch(per_pass, journal.sealed_bytes())?;
    let (mut files, mut body) = (journal.files().clone(), Vec::new());
    for group in changed.chunks(per_pass) {
        let mut images = Vec::new();
        for (&region, place) in group.iter().zip(0..) {
            let mut image = Image::of_region(&scratch, region, place);
            if let Some(file) = files.remove(&region) {
                journal.read_file(region, file, |body| image.load(region, data_bytes, body))?;
                journal.evict_file(region, file);
            }
            images.push(image);
        }
        let in_group = group[0]..=group[group.len() - 1];
        journal.read_sealed(|frame| {
            let apply = |region, op| {
                if in_group.contains(&region) {
                    images[group.partition_point(|&other| other < region)].apply(region, op);
                }
            };
            read_frame(frame, data_bytes, apply).map(drop)
        })?;
        for (&region, mut image) in group.iter().zip(images) {
            if image.encode(region, &mut body) {
                image.erase(region);
                files.insert(region, journal.write_file(region, &body)?);
            }
            if mode == Mode::LowSpace {
                journal.replace_file(region, files.get(&region).copied())?;
            }
        }
    }
    journal.commit_checkpoint(files, &ring_end)?;
    if mode == Mode::LowSpace {
        journal.remove_spare();
    }
    Ok(())
}

/// Every pass uses the same memory, since faulting it in costs more than filling it.
fn scratch(regions: usize, log_bytes: u64) -> Result<Memory> {
    let memory =
        Memory::anonymous(regions as u64 * REGION_BYTES).map_err(|error| ErrorKind::Setup.because(error))?;
    // Huge pages pay off only for a long log. A short one may touch just a few small pages.
    Ok(if log_bytes > REGION_BYTES { memory.prefer_huge_pages() } else { memory })
}
