//! The state on disk: a checkpoint inside the manifest, and a log of the commands since.
//!
//! Before a command is appended, the reserve is grown to what the next checkpoint can need. If the disk is full, a
//! checkpoint is written in the space of the reserve, which frees the log.

use std::collections::BTreeMap;
use std::sync::Arc;

use farleaf_common::journal::{Frame, Identity, Journal, Owner, Reserve, Wal, WriteError};
use farleaf_common::{Disk, Result};

use crate::state::{Command, State};

/// Room for a new segment's header, and for what the file system rounds up.
const RESERVE_SLACK_BYTES: u64 = 64 << 10;

pub struct Store {
    journal: Journal,
    wal: Wal,
    reserve: Reserve,
    checkpoint_bytes: u64,
    /// How many memory servers the checkpoint knows.
    checkpointed_members: usize,
}

impl Store {
    /// Recovers the state, or stores `new` in an unused folder. `approve` can refuse the recovered state
    /// before the folder is changed.
    pub fn open(
        disk: Arc<dyn Disk>,
        new: State,
        owner: u64,
        checkpoint_bytes: u64,
        approve: impl FnOnce(&State) -> Result<()>,
    ) -> Result<(Self, State)> {
        let mut journal = match Journal::load(disk.clone(), Owner::Coordinator)? {
            Some(journal) => journal,
            None => Journal::create(
                disk,
                Owner::Coordinator,
                Identity { cluster: new.tables().fixed.id, owner },
                &new,
            )?,
        };
        let state = replay(&mut journal)?;
        approve(&state)?;
        let (wal, reserve) = journal.start()?;
        journal.commit_checkpoint(BTreeMap::new(), &state)?;
        let mut store = Self {
            journal,
            wal,
            reserve,
            checkpoint_bytes,
            checkpointed_members: state.tables().members.len(),
        };
        store.reserve.adjust_to(store.checkpoint_bytes_max(0));
        Ok((store, state))
    }

    /// Makes `command` durable. `state` is that of all earlier commands, in case a checkpoint must make room.
    ///
    /// After [`WriteError::Full`] the same call may be made again.
    pub fn log(&mut self, command: &Command, state: &State) -> Result<(), WriteError> {
        let mut frame = Frame::default();
        frame.extend(&postcard::to_stdvec(command).expect("changes have no unsized sequences"));
        match self.append(&mut frame) {
            Err(WriteError::Full(_)) if self.has_log() => {
                self.checkpoint_with_reserve(state)?;
                self.append(&mut frame)
            }
            appended => appended,
        }
    }

    /// Writes a checkpoint if the log is long enough, or has a new member. `state` is that of all logged commands.
    pub fn checkpoint_if_due(&mut self, state: &State) -> Result<()> {
        // A checkpoint writes the whole state. Waiting until the log is as large keeps its share of the writes bounded.
        let is_log_long = self.wal.bytes() >= self.checkpoint_bytes.max(self.journal.state_bytes());
        // A memory server's folder does not record its id. If an operator gave up a damaged log that alone had the
        // server's join, it would get another id, and every address of its data would be wrong.
        if !is_log_long && state.tables().members.len() == self.checkpointed_members {
            return Ok(());
        }
        match self.checkpoint(state) {
            // After a lack of room the log goes on. Once it has no room either, a checkpoint gets the reserve.
            Ok(()) | Err(WriteError::Full(_)) => Ok(()),
            Err(WriteError::Failed(error)) => Err(error),
        }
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
        self.checkpointed_members = state.tables().members.len();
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
pub fn replay(journal: &mut Journal) -> Result<State> {
    let mut state: State = journal.state()?;
    journal.replay(|payload| {
        let command = postcard::from_bytes(payload).map_err(|error| error.to_string())?;
        state.apply(command).ok_or_else(|| "a change does not fit the state before it".to_owned())
    })?;
    Ok(state)
}

#[cfg(test)]
mod tests {
    use farleaf_common::Folder;
    use farleaf_common::protocol::objects::Registration;
    use farleaf_layout::Geometry;

    use super::*;
    use crate::state::{Change, FixedSettings};

    #[test]
    fn checkpoints_write_no_more_than_a_few_times_the_state() {
        let folder = tempfile::tempdir().unwrap();
        let open = || {
            let new =
                State::new(FixedSettings { id: 7, founders: 1, geometry: Geometry::STANDARD, durable: true });
            Store::open(Arc::new(Folder::open(folder.path()).unwrap()), new, 1, 1024, |_| Ok(())).unwrap()
        };
        let ((mut store, mut state), mut written_bytes) = (open(), 0);
        for group in 0..100u32 {
            let object = |index: u32| Registration { key: format!("{group}/{index}").into(), written: None };
            let command = Vec::from_iter((0..1000).map(object).map(Change::Registered));
            store.log(&command, &state).unwrap();
            state.apply(command).unwrap();
            store.checkpoint_if_due(&state).unwrap();
            written_bytes += if store.wal.is_empty() { store.journal.state_bytes() } else { 0 };
        }
        assert!((1..=4).contains(&(written_bytes / store.journal.state_bytes())), "{written_bytes}");
        drop(store);
        assert_eq!(open().1.object_count(), 100_000);
    }
}
