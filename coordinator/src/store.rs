//! The state on disk: a checkpoint inside the manifest, and a log of changes since.

use std::collections::BTreeMap;
use std::sync::Arc;

use farleaf_common::journal::{Frame, Identity, Journal, Loss, MANIFEST, Owner, Reserve, Wal, WriteError};
use farleaf_common::{Disk, ErrorKind, Result};

use crate::state::{Change, State};

/// Room for a new segment's header, and for what the file system rounds up.
const RESERVE_SLACK_BYTES: u64 = 64 << 10;

pub struct Store {
    journal: Journal,
    wal: Wal,
    reserve: Reserve,
    checkpoint_bytes: u64,
}

impl Store {
    /// Recovers the state, or stores `new` in an unused folder. `approve` sees it before anything is changed.
    pub fn open(
        disk: Arc<dyn Disk>,
        new: State,
        owner: u64,
        checkpoint_bytes: u64,
        approve: impl FnOnce(&State) -> Result<()>,
    ) -> Result<(Self, State)> {
        let mut journal = match Journal::load(disk.clone(), Owner::Coordinator)? {
            Some(journal) => journal,
            None => {
                Journal::create(disk, Owner::Coordinator, Identity { cluster: new.charter.id, owner }, &new)?
            }
        };
        let state = replay(&mut journal)?;
        approve(&state)?;
        let (wal, reserve) = journal.start()?;
        journal.commit_checkpoint(BTreeMap::new(), &state)?;
        let mut store = Self { journal, wal, reserve, checkpoint_bytes };
        store.reserve.adjust_to(store.checkpoint_bytes_max(0));
        Ok((store, state))
    }

    /// Makes `changes` durable, all or none of them. `state` already has them.
    ///
    /// After [`WriteError::Full`] the same call may be made again.
    pub fn log(&mut self, changes: &[Change], state: &State) -> Result<(), WriteError> {
        let mut frame = Frame::default();
        frame.extend(&postcard::to_stdvec(changes).expect("changes have no unsized sequences"));
        match self.append(&mut frame) {
            // The checkpoint holds the changes too.
            Err(WriteError::Full(_)) if self.has_log() => return self.checkpoint_with_reserve(state),
            appended => appended?,
        }
        // A checkpoint writes the whole state, so a log of that size has to pay for it.
        if self.wal.bytes() >= self.checkpoint_bytes.max(self.journal.state_bytes()) {
            match self.checkpoint(state) {
                // The log goes on. Once it has no room either, the checkpoint gets the reserve.
                Err(WriteError::Full(_)) => {}
                done => done?,
            }
        }
        Ok(())
    }

    /// For a clean shutdown.
    pub fn close(mut self) {
        self.wal.sync_length();
        self.reserve.release();
    }

    fn append(&mut self, frame: &mut Frame) -> Result<(), WriteError> {
        self.reserve.grow_to(self.checkpoint_bytes_max(frame.payload().len() as u64))?;
        self.wal.append(frame)
    }

    /// Whether a checkpoint would free any space.
    fn has_log(&self) -> bool {
        !self.wal.is_empty() || self.journal.sealed_bytes() > 0 || self.journal.has_spare()
    }

    /// The room that a checkpoint can need once `more_bytes` are logged.
    ///
    /// A change adds at most twice its own size to the state, because a set of ranges stores each range twice.
    fn checkpoint_bytes_max(&self, more_bytes: u64) -> u64 {
        let log_bytes = self.journal.sealed_bytes() + self.wal.bytes() + more_bytes;
        self.journal.state_bytes() + 2 * log_bytes + RESERVE_SLACK_BYTES
    }

    fn checkpoint(&mut self, state: &State) -> Result<(), WriteError> {
        if !self.wal.is_empty() {
            self.journal.rotate(&mut self.wal)?;
        }
        self.journal.commit_checkpoint(BTreeMap::new(), state)?;
        self.reserve.adjust_to(self.checkpoint_bytes_max(0));
        Ok(())
    }

    fn checkpoint_with_reserve(&mut self, state: &State) -> Result<(), WriteError> {
        self.reserve.release();
        self.journal.remove_spare();
        let outcome = self.checkpoint(state);
        self.journal.remove_spare();
        self.reserve.adjust_to(self.checkpoint_bytes_max(0));
        outcome
    }
}

/// The checkpoint's state, with the log applied to it.
fn replay(journal: &mut Journal) -> Result<State> {
    let mut state: State = journal.state()?;
    journal.replay(|payload| {
        let changes: Vec<Change> = postcard::from_bytes(payload).map_err(|error| error.to_string())?;
        let applied = changes.into_iter().try_for_each(|change| state.apply(change));
        applied.ok_or_else(|| "a change does not fit the state before it".to_owned())
    })?;
    Ok(state)
}

/// Gives up the log of a stopped coordinator from its first damage on, which must be in the file `segment`.
///
/// It blocks. The folder changes in one atomic step.
pub fn accept_loss(disk: Arc<dyn Disk>, segment: &str) -> Result<Loss> {
    let missing = ErrorKind::InvalidInput.because(format_args!("{} is missing", disk.path(MANIFEST)));
    let mut journal = Journal::load(disk, Owner::Coordinator)?.ok_or(missing)?;
    let loss = journal.cut_at_damage(segment)?;
    let mut state = replay(&mut journal)?;
    state.allow_for_lost_changes();
    journal.commit_checkpoint(BTreeMap::new(), &state)?;
    Ok(loss)
}

#[cfg(test)]
mod tests {
    use farleaf_common::Folder;
    use farleaf_common::protocol::objects::{Register, Registration};
    use farleaf_layout::Geometry;

    use super::*;
    use crate::state::Charter;

    #[test]
    fn checkpoints_write_no_more_than_a_few_times_the_state() {
        let folder = tempfile::tempdir().unwrap();
        let open = || {
            let new = State::new(Charter { id: 7, founders: 1, geometry: Geometry::STANDARD, durable: true });
            Store::open(Arc::new(Folder::open(folder.path()).unwrap()), new, 1, 1024, |_| Ok(())).unwrap()
        };
        let ((mut store, mut state), mut written_bytes) = (open(), 0);
        for group in 0..100u32 {
            let object = |index: u32| Registration { key: format!("{group}/{index}").into(), written: None };
            state.register(Register { round: 0, objects: (0..1000).map(object).collect() }).unwrap();
            store.log(&state.take_changes(), &state).unwrap();
            written_bytes += if store.wal.is_empty() { store.journal.state_bytes() } else { 0 };
        }
        assert!((1..=4).contains(&(written_bytes / store.journal.state_bytes())), "{written_bytes}");
        drop(store);
        assert_eq!(open().1.statistics().objects, 100_000);
    }
}
