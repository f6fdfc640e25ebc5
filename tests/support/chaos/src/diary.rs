//! The history, in files that a kill cannot falsify.
//!
//! A write is noted before it is called and again when it returns, so one that has no second note is of
//! unknown outcome. A file has one writer, so only its last note can be cut short. Each shelf of keys has
//! its own files, so the judge needs only one shelf's history in memory.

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

/// Which file a note belongs in.
#[derive(Clone, Copy)]
pub enum Topic {
    Shelf(usize),
    /// They concern every shelf.
    Flushes,
}

impl Topic {
    fn folder(self, run: &Path) -> PathBuf {
        run.join("history").join(match self {
            Self::Shelf(shelf) => shelf.to_string(),
            Self::Flushes => "flushes".to_owned(),
        })
    }
}

/// It replaces the note before it, if that is of the same call.
#[derive(Serialize, Deserialize)]
pub struct Note {
    pub called: u64,
    pub returned: Option<u64>,
    /// What happened, or until the call has returned what may happen.
    pub actions: Vec<Action>,
}

/// The notes of one thread.
pub struct Diary {
    run: PathBuf,
    author: u32,
}

impl Diary {
    pub fn new(run: &Path, author: u32) -> Self {
        Self { run: run.to_owned(), author }
    }

    pub fn prepare(run: &Path, shelves: usize) -> Outcome {
        let mut topics = (0..shelves).map(Topic::Shelf).chain([Topic::Flushes]);
        Ok(topics.try_for_each(|topic| fs::create_dir_all(topic.folder(run)))?)
    }

    pub fn write(&self, topic: Topic, note: &Note) -> Outcome {
        let path = topic.folder(&self.run).join(self.author.to_string());
        Ok(File::options().create(true).append(true).open(path)?.write_all(&postcard::to_stdvec(note)?)?)
    }
}

/// Every thread's operations on a topic.
pub fn read(run: &Path, topic: Topic) -> Outcome<Vec<Operation>> {
    let mut history = Vec::new();
    for file in fs::read_dir(topic.folder(run))? {
        let file = file?;
        let (process, bytes) = (file.file_name().to_string_lossy().parse()?, fs::read(file.path())?);
        let (mut rest, mut notes) = (&bytes[..], Vec::<Note>::new());
        loop {
            let note: Note;
            (note, rest) = match postcard::take_from_bytes(rest) {
                Err(postcard::Error::DeserializeUnexpectedEnd) => break,
                taken => taken?,
            };
            notes.pop_if(|last| last.called == note.called);
            notes.push(note);
        }
        for Note { called, returned, actions } in notes {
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
        let (run, topic) = (tempfile::tempdir().unwrap(), Topic::Shelf(0));
        let (run, put) = (run.path(), |value| Action::write(b"key".to_vec(), Some(value)));
        Diary::prepare(run, 1).unwrap();
        for (called, returned, actions) in [
            (1, None, vec![put(1)]),
            (1, Some(2), vec![put(1)]),
            (3, None, vec![put(2)]),
            (3, Some(4), vec![]),
            (5, None, vec![put(3)]),
            (5, Some(6), vec![put(3)]),
        ] {
            Diary::new(run, 7).write(topic, &Note { called, returned, actions }).unwrap();
        }
        let file = File::options().write(true).open(topic.folder(run).join("7")).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
        let operation =
            |called, returned, value| Operation { process: 7, called, returned, action: put(value) };
        assert_eq!(read(run, topic).unwrap(), [operation(1, Some(2), 1), operation(5, None, 3)]);
    }
}
