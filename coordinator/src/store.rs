//! The state on disk: a checkpoint inside the manifest, and a log of changes since.

use std::collections::BTreeMap;
use std::sync::Arc;

use farleaf_common::journal::{Frame, Identity, Journal, Owner, Wal};
use farleaf_common::{Disk, Result};

use crate::state::{Change, State};

pub struct Store {
    journal: Journal,
    wal: Wal,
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
        let mut state: State = journal.state()?;
        journal.replay(|payload| {
            let changes: Vec<Change> = postcard::from_bytes(payload).map_err(|error| error.to_string())?;
            let applied = changes.into_iter().try_for_each(|change| state.apply(change));
            applied.ok_or_else(|| "a change does not fit the state before it".to_owned())
        })?;
        approve(&state)?;
        let wal = journal.start()?;
        journal.commit_checkpoint(BTreeMap::new(), &state)?;
        Ok((Self { journal, wal, checkpoint_bytes }, state))
    }

    /// Makes `changes` durable, all or none of them. `state` already has them.
    pub fn log(&mut self, changes: &[Change], state: &State) -> Result<()> {
        let mut frame = Frame::default();
        frame.extend(&postcard::to_stdvec(changes).expect("changes have no unsized sequences"));
        self.wal.append(&mut frame)?;
        if self.wal.bytes() >= self.checkpoint_bytes {
            self.journal.rotate(&mut self.wal)?;
            self.journal.commit_checkpoint(BTreeMap::new(), state)?;
        }
        Ok(())
    }
}
