//! The history of calls, in append-only files that stay correct when a worker is killed.
//!
//! A write is logged before it is called and again when it returns, so one without a second entry has an unknown
//! outcome. Each file has one writer, so only its last entry can be cut short. Each key group has its own files,
//! so the check needs only one group's history in memory at a time.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use farleaf_history::{Action, Operation};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::Outcome;

/// Nanoseconds, on a clock that all processes of this host share.
pub fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// Which part of the history an entry belongs to.
#[derive(Clone, Copy)]
pub enum Section {
    KeyGroup(usize),
    /// Flushes, which affect every key group.
    Flushes,
}

impl Section {
    fn folder(self, run: &Path) -> PathBuf {
        run.join("history").join(match self {
            Self::KeyGroup(key_group) => key_group.to_string(),
            Self::Flushes => "flushes".to_owned(),
        })
    }
}

/// One entry of the log. It replaces the entry before it if both have the same call time.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub called: u64,
    pub returned: Option<u64>,
    /// What happened, or until the call has returned what may happen.
    pub actions: Vec<Action>,
}

/// The log of one thread.
pub struct HistoryLog {
    run: PathBuf,
    thread_number: u32,
}

impl HistoryLog {
    pub fn new(run: &Path, thread_number: u32) -> Self {
        Self { run: run.to_owned(), thread_number }
    }

    pub fn prepare(run: &Path, key_groups: usize) -> Outcome {
        let mut sections = (0..key_groups).map(Section::KeyGroup).chain([Section::Flushes]);
        Ok(sections.try_for_each(|section| fs::create_dir_all(section.folder(run)))?)
    }

    pub fn write(&self, section: Section, entry: &Entry) -> Outcome {
        let path = section.folder(&self.run).join(self.thread_number.to_string());
        Ok(File::options().create(true).append(true).open(path)?.write_all(&postcard::to_stdvec(entry)?)?)
    }
}

/// The operations of all threads in one section.
pub fn read(run: &Path, section: Section) -> Outcome<Vec<Operation>> {
    let mut history = Vec::new();
    for file in fs::read_dir(section.folder(run))? {
        let file = file?;
        let (process, bytes) = (file.file_name().to_string_lossy().parse()?, fs::read(file.path())?);
        let (mut rest, mut entries) = (&bytes[..], Vec::<Entry>::new());
        loop {
            let entry: Entry;
            (entry, rest) = match postcard::take_from_bytes(rest) {
                Err(postcard::Error::DeserializeUnexpectedEnd) => break,
                taken => taken?,
            };
            entries.pop_if(|last| last.called == entry.called);
            entries.push(entry);
        }
        for Entry { called, returned, actions } in entries {
            history.extend(actions.into_iter().map(|action| Operation { process, called, returned, action }));
        }
    }
    Ok(history)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_whose_return_is_missing_or_cut_short_is_of_unknown_outcome() {
        let (run, section) = (tempfile::tempdir().unwrap(), Section::KeyGroup(0));
        let (run, put) = (run.path(), |value| Action::write(b"key".to_vec(), Some(value)));
        HistoryLog::prepare(run, 1).unwrap();
        for (called, returned, actions) in [
            (1, None, vec![put(1)]),
            (1, Some(2), vec![put(1)]),
            (3, None, vec![put(2)]),
            (3, Some(4), vec![]),
            (5, None, vec![put(3)]),
            (5, Some(6), vec![put(3)]),
        ] {
            HistoryLog::new(run, 7).write(section, &Entry { called, returned, actions }).unwrap();
        }
        let file = File::options().write(true).open(section.folder(run).join("7")).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
        let operation =
            |called, returned, value| Operation { process: 7, called, returned, action: put(value) };
        assert_eq!(read(run, section).unwrap(), [operation(1, Some(2), 1), operation(5, None, 3)]);
    }
}
