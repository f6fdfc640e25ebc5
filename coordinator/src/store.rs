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
        // A checkpoint writes the whole state, so a log of that size has to pay for it.
        if self.wal.bytes() >= self.checkpoint_bytes.max(self.journal.state_bytes()) {
            self.journal.rotate(&mut self.wal)?;
            self.journal.commit_checkpoint(BTreeMap::new(), state)?;
        }
        Ok(())
    }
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
