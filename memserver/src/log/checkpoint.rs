//! Folding the sealed log into new region files. It never looks at live memory, so writers go on.

use std::collections::BTreeSet;

use farleaf_common::journal::Journal;
use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_fabric::Memory;

use super::image::{Image, read_frame};

/// Bounds a checkpoint's memory to 256 MiB, at the price of reading the log once for each group.
const REGIONS_PER_PASS: usize = 16;

pub fn run(journal: &mut Journal, data_bytes: u64) -> Result<()> {
    fold(journal, data_bytes).inspect(|()| Mark::Checkpoint.hit()).inspect_err(|_| {
        if let Err(error) = journal.abandon_checkpoint() {
            tracing::warn!(%error, "cannot remove the files of a failed checkpoint");
        }
    })
}

fn fold(journal: &mut Journal, data_bytes: u64) -> Result<()> {
    let (mut ring_end, mut changed): (u64, _) = (journal.state()?, BTreeSet::new());
    journal.read_sealed(|frame| {
        ring_end = ring_end.max(read_frame(frame, data_bytes, |region, _| _ = changed.insert(region))?);
        Ok(())
    })?;
    let (mut files, mut body) = (journal.files().clone(), Vec::new());
    for group in Vec::from_iter(changed).chunks(REGIONS_PER_PASS) {
        let scratch = Memory::anonymous(data_bytes).map_err(|error| ErrorKind::Setup.because(error))?;
        let mut image = Image::new(&scratch);
        for &region in group {
            if let Some(file) = files.remove(&region) {
                journal.read_file(region, file, |body| image.load(region, data_bytes, body))?;
            }
        }
        let in_group = group[0]..=group[group.len() - 1];
        journal.read_sealed(|frame| {
            let apply = |region, op| {
                if in_group.contains(&region) {
                    image.apply(region, op);
                }
            };
            read_frame(frame, data_bytes, apply).map(drop)
        })?;
        for &region in group {
            if image.encode(region, &mut body) {
                files.insert(region, journal.write_file(region, &body)?);
            }
        }
    }
    journal.commit_checkpoint(files, &ring_end)
}
