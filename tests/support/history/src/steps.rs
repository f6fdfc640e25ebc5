//! Turns operations into search steps, with facts worked out beforehand that shorten the search. None of them
//! changes the verdict.
//!
//! Most come from values that only one operation writes. If such a value was read, its write took effect, and did
//! so before that read returned. And unless a crash can bring the value back, it cannot be replaced before all its
//! readers are ordered.

use std::collections::{BTreeMap, BTreeSet};

use crate::partition::Group;
use crate::{Action, Key, Operation, Seen, Violation, ViolationKind};

/// A read of the key with this number.
#[derive(Clone, Copy, Debug)]
pub struct Read {
    pub key: u32,
    pub seen: Seen,
    /// Whether this read is counted in [`Write::readers`] of the write that it saw.
    pub is_awaited: bool,
}

/// A write of the key with this number.
#[derive(Clone, Copy, Debug, Default)]
pub struct Write {
    pub key: u32,
    pub value: Option<u64>,
    /// How many reads must come before the next write.
    pub readers: u32,
    /// When the last of them is called.
    pub last_read: i64,
    /// Other reads of the value may have seen it after a crash brought it back. This is the call and end time of
    /// the one among them that ends first.
    pub late_read: Option<(i64, i64)>,
}

#[derive(Clone, Debug)]
pub struct Atomic {
    /// A number that is unique among the steps.
    pub number: u32,
    pub reads: Vec<Read>,
    pub writes: Vec<Write>,
    /// Whether it may never have happened.
    pub is_optional: bool,
    /// Set to the step's key if the step is optional, and its only use is to explain why a read found that key
    /// present. It is then tried only just before such a read, since an earlier position would explain no more.
    pub explains_presence_of: Option<u32>,
    /// How many overlapping steps must come before it.
    pub predecessors: usize,
    /// The numbers of the overlapping steps that must come after it.
    pub successors: Vec<u32>,
}

/// A step, with the earliest and the latest time at which it can take effect.
#[derive(Clone, Debug)]
pub struct Timed {
    pub called: i64,
    pub end: i64,
    pub step: Step,
}

#[derive(Clone, Debug)]
pub enum Step {
    /// Comes before all other steps, and gives the map its initial candidates.
    Begin,
    Atomic(Atomic),
    Flush,
    Crash,
    /// Comes after every operation that returned. A step that is ordered later never took effect.
    End,
}

/// The operations that write and that read one value of one key, by their indices.
#[derive(Default)]
struct Uses {
    writers: Vec<usize>,
    readers: Vec<usize>,
}

struct Analysis<'a> {
    group: &'a Group<'a>,
    keys: BTreeMap<&'a Key, u32>,
    values: BTreeMap<(&'a Key, u64), Uses>,
    /// For each key, the last time at which it may have been read as [`Seen::Present`].
    present_until: BTreeMap<&'a Key, u64>,
    /// The keys that some operation read as [`Seen::Present`] together with another key.
    present_together: BTreeSet<&'a Key>,
    crashes: Vec<&'a Operation>,
    /// For each operation, a moment by which it has certainly happened.
    ends: Vec<Option<u64>>,
}

/// The steps of a group in the order of their calls, and the number of keys that they use.
pub fn of(group: &Group<'_>) -> Result<(Vec<Timed>, u32), Violation> {
    let mut analysis = Analysis::new(group);
    analysis.settle_outcomes()?;
    let mut steps = vec![Timed { called: -2, end: -1, step: Step::Begin }];
    for (index, operation) in group.iter().enumerate() {
        let end = analysis.ends[index].map_or(i64::MAX, |end| end.max(operation.called) as i64);
        steps.extend(analysis.step(index).map(|step| Timed { called: operation.called as i64, end, step }));
    }
    steps.push(Timed { called: i64::MAX - 2, end: i64::MAX - 1, step: Step::End });
    Ok((steps, analysis.keys.len() as u32))
}

impl<'a> Analysis<'a> {
    fn new(group: &'a Group<'a>) -> Self {
        let (mut keys, mut present_until) = (BTreeMap::new(), BTreeMap::new());
        let mut values = BTreeMap::<_, Uses>::new();
        for (index, operation) in group.iter().enumerate() {
            for key in operation.action.keys() {
                let count = keys.len() as u32;
                keys.entry(key).or_insert(count);
            }
            for (key, seen) in operation.action.reads() {
                match *seen {
                    Seen::Value(value) => values.entry((key, value)).or_default().readers.push(index),
                    Seen::Present => {
                        let until = present_until.entry(key).or_insert(0);
                        *until = operation.returned.unwrap_or(u64::MAX).max(*until);
                    }
                    Seen::Absent => {}
                }
            }
            for (key, new) in operation.action.writes() {
                new.inspect(|&value| values.entry((key, value)).or_default().writers.push(index));
            }
        }
        let crashes = group.iter().map(AsRef::as_ref).filter(|other| other.action == Action::Crash).collect();
        let ends = group.iter().map(|operation| operation.returned).collect();
        let present = |operation: &'a Operation| {
            let reads = operation.action.reads().iter().filter(|(_, seen)| *seen == Seen::Present);
            Vec::from_iter(reads.map(|(key, _)| key))
        };
        let present_together =
            group.iter().map(AsRef::as_ref).map(present).filter(|keys| keys.len() > 1).flatten().collect();
        Self { group, keys, values, present_until, present_together, crashes, ends }
    }

    /// Gives each write whose value was read an end time: that of its first reader. Fails if a value was read that
    /// nobody wrote.
    fn settle_outcomes(&mut self) -> Result<(), Violation> {
        for Uses { writers, readers } in self.values.values() {
            let returns = readers.iter().filter_map(|&reader| Some((self.group[reader].returned?, reader)));
            match (&writers[..], returns.min()) {
                ([], Some((_, reader))) => {
                    let evidence = vec![Operation::clone(&self.group[reader])];
                    return Err(Violation { kind: ViolationKind::FromNowhere, evidence });
                }
                (&[writer], Some((first, _))) => {
                    self.ends[writer] = Some(self.ends[writer].map_or(first, |end| end.min(first)));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The time by which `reader` took effect, if it certainly did and only one operation writes the value.
    fn sure_end(&self, key: &Key, value: u64, reader: usize) -> Option<u64> {
        self.ends[reader].filter(|_| self.values[&(key, value)].writers.len() == 1)
    }

    /// Whether `reader` must come before the value is replaced, because no crash can have brought the value back.
    fn is_awaited(&self, key: &Key, value: u64, reader: usize) -> bool {
        let Some(end) = self.sure_end(key, value, reader) else { return false };
        let written = self.group[self.values[&(key, value)].writers[0]].called;
        !self.crashes.iter().any(|crash| crash.called <= end && crash.returned.is_none_or(|up| up >= written))
    }

    /// Whether any read could have observed this write.
    fn is_observable(&self, key: &Key, new: Option<u64>, called: u64) -> bool {
        new.is_none_or(|value| !self.values[&(key, value)].readers.is_empty())
            || self.present_until.get(key).is_some_and(|&until| until >= called)
    }

    /// `None` for an operation that may never have happened, and that would explain nothing if it had.
    fn step(&self, index: usize) -> Option<Step> {
        let (operation, is_optional) = (&self.group[index], self.ends[index].is_none());
        let (reads, writes) = match &operation.action {
            Action::Atomic { reads, writes } => (reads, writes),
            Action::Crash => return Some(Step::Crash),
            Action::Flush | Action::Scan { .. } => return (!is_optional).then_some(Step::Flush),
        };
        if is_optional && !writes.iter().any(|(key, new)| self.is_observable(key, *new, operation.called)) {
            return None;
        }
        let read = |&(ref key, seen): &(Key, Seen)| {
            let is_awaited = matches!(seen, Seen::Value(value) if self.is_awaited(key, value, index));
            Read { key: self.keys[key], seen, is_awaited }
        };
        let write = |&(ref key, value): &(Key, Option<u64>)| {
            let mut write = Write { key: self.keys[key], value, ..Write::default() };
            let Some(value) = value else { return write };
            for &reader in &self.values[&(key, value)].readers {
                let called = self.group[reader].called as i64;
                if self.is_awaited(key, value, reader) {
                    write.readers += 1;
                    write.last_read = called;
                } else if let Some(end) = self.sure_end(key, value, reader) {
                    let reads = write.late_read.into_iter().chain([(called, called.max(end as i64))]);
                    write.late_read = reads.min_by_key(|&(_, end)| end);
                }
            }
            write
        };
        let explains_presence_of = match (&reads[..], &writes[..]) {
            ([], [(key, Some(value))])
                if is_optional
                    && self.values[&(key, *value)].readers.is_empty()
                    && !self.present_together.contains(key) =>
            {
                Some(self.keys[key])
            }
            _ => None,
        };
        let (reads, writes) = (reads.iter().map(read).collect(), writes.iter().map(write).collect());
        Some(Step::Atomic(Atomic {
            number: index as u32,
            reads,
            writes,
            is_optional,
            explains_presence_of,
            predecessors: 0,
            successors: Vec::new(),
        }))
    }
}
