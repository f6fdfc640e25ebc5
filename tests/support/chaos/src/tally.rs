//! Counters of calls, errors and rare branches, which the run can read while the workers are running. Each worker
//! appends its increments, as lines of JSON, to a file of its own.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::sync::Mutex;

use farleaf_common::Mark;

use crate::Outcome;

/// How often each thing happened, by name.
pub type Counts = BTreeMap<String, u64>;

/// The counters of one worker.
pub struct Tally(Mutex<Unpublished>);

struct Unpublished {
    file: File,
    counts: Counts,
    marks_published: [u64; Mark::ALL.len()],
}

impl Tally {
    pub fn open(path: &Path) -> Outcome<Self> {
        let file = File::options().append(true).open(path)?;
        Ok(Self(Mutex::new(Unpublished { file, counts: Counts::new(), marks_published: [0; _] })))
    }

    pub fn count(&self, name: &str) {
        *self.0.lock().unwrap().counts.entry(name.to_owned()).or_default() += 1;
    }

    /// Appends the increments since the last call to the file, with the rare branches that this process has taken.
    pub fn publish(&self) -> Outcome {
        let Unpublished { file, counts, marks_published } = &mut *self.0.lock().unwrap();
        for (mark, published) in Mark::ALL.iter().zip(marks_published) {
            let count = mark.count() - *published;
            counts.extend((count > 0).then(|| (mark.name().to_owned(), count)));
            *published += count;
        }
        Ok(file.write_all((serde_json::to_string(&std::mem::take(counts))? + "\n").as_bytes())?)
    }
}

/// Reads and adds up the counters of all workers.
#[derive(Default)]
pub struct Tallies {
    /// Each worker's file, with the incomplete line that has been read from it so far.
    files: Vec<(BufReader<File>, String)>,
    sum: Counts,
}

impl Tallies {
    /// How many files are kept open. The workers of older ones have long been dead.
    const FOLLOWED_MAX: usize = 512;

    pub fn follow(&mut self, path: &Path) -> Outcome {
        File::create(path)?;
        if self.files.len() == Self::FOLLOWED_MAX {
            self.files.remove(0);
        }
        self.files.push((BufReader::new(File::open(path)?), String::new()));
        Ok(())
    }

    pub fn sum(&mut self) -> Outcome<&Counts> {
        for (file, line) in &mut self.files {
            while file.read_line(line)? > 0 && line.ends_with('\n') {
                for (name, count) in serde_json::from_str::<Counts>(&std::mem::take(line))? {
                    *self.sum.entry(name).or_default() += count;
                }
            }
        }
        Ok(&self.sum)
    }

    pub fn count(&mut self, name: &str) -> Outcome<u64> {
        Ok(self.sum()?.get(name).copied().unwrap_or(0))
    }
}
