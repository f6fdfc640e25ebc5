//! The operations that a history is made of.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A key. Those of different buckets need different prefixes.
pub type Key = Vec<u8>;

/// One call, by a clock that all processes share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    /// The calling process. It is used only in messages.
    pub process: u32,
    /// A moment before the call.
    pub called: u64,
    /// A moment after it returned. `None` if its outcome is unknown: it may take effect at any later time,
    /// or never.
    pub returned: Option<u64>,
    /// What it saw and did.
    pub action: Action,
}

/// What a read learned of a key. A value is known by a number, such as a hash of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seen {
    /// It had no value.
    Absent,
    /// It had a value, but the call does not say which. A delete reports this, for example.
    Present,
    /// It had this value.
    Value(u64),
}

impl From<Option<u64>> for Seen {
    fn from(value: Option<u64>) -> Self {
        value.map_or(Self::Absent, Self::Value)
    }
}

/// What an operation saw and did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// At one moment the reads held, and then the writes were made.
    Atomic {
        /// With an unknown outcome, these are the conditions under which it can have taken effect.
        reads: Vec<(Key, Seen)>,
        /// At most one for each key. `None` deletes.
        writes: Vec<(Key, Option<u64>)>,
    },
    /// A plain scan: each key of the range was as it says at some moment of the scan.
    Scan {
        /// The first key of the range. A scan that stopped early records only what it covered.
        start: Key,
        /// The first key past the range.
        end: Option<Key>,
        /// Whether it went from the last key to the first.
        reverse: bool,
        /// What it returned, in that order.
        pairs: Vec<(Key, u64)>,
    },
    /// A flush: no later crash can undo a write that came before it.
    Flush,
    /// A server that buffers writes was down, from its death until it served again. Any key may have gone
    /// back to a value that it had since the last flush. Record none in `sync` mode.
    Crash,
}

impl Action {
    /// A read of one key.
    pub fn read(key: Key, seen: impl Into<Seen>) -> Self {
        Self::Atomic { reads: vec![(key, seen.into())], writes: Vec::new() }
    }

    /// A put, or a delete that does not say what it found.
    pub fn write(key: Key, new: Option<u64>) -> Self {
        Self::Atomic { reads: Vec::new(), writes: vec![(key, new)] }
    }

    /// A write that found, or depends on, `old`.
    pub fn swap(key: Key, old: impl Into<Seen>, new: Option<u64>) -> Self {
        Self::Atomic { reads: vec![(key.clone(), old.into())], writes: vec![(key, new)] }
    }

    pub(crate) fn reads(&self) -> &[(Key, Seen)] {
        if let Self::Atomic { reads, .. } = self { reads } else { &[] }
    }

    pub(crate) fn writes(&self) -> &[(Key, Option<u64>)] {
        if let Self::Atomic { writes, .. } = self { writes } else { &[] }
    }

    /// The keys that an atomic action reads or writes.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.reads().iter().map(|(key, _)| key).chain(self.writes().iter().map(|(key, _)| key))
    }
}

impl fmt::Display for Seen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => f.write_str("absent"),
            Self::Present => f.write_str("present"),
            Self::Value(value) => write!(f, "#{value}"),
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |key: &Key, verb, seen: Seen| format!("\"{}\" {verb} {seen}", key.escape_ascii());
        let parts: Vec<_> = match self {
            Self::Flush => return f.write_str("flush"),
            Self::Crash => return f.write_str("crash"),
            Self::Atomic { reads, writes } => {
                let writes = writes.iter().map(|(key, new)| show(key, "becomes", Seen::from(*new)));
                reads.iter().map(|(key, seen)| show(key, "is", *seen)).chain(writes).collect()
            }
            Self::Scan { start, end, reverse, pairs } => {
                let end = end.as_ref().map_or(String::new(), |end| format!("\"{}\"", end.escape_ascii()));
                let way = if *reverse { "down" } else { "up" };
                write!(f, "scan {way} \"{}\"..{end}: ", start.escape_ascii())?;
                pairs.iter().map(|(key, value)| show(key, "is", Seen::Value(*value))).collect()
            }
        };
        f.write_str(&parts.join(", "))
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let returned = self.returned.map_or("?".to_owned(), |returned| returned.to_string());
        write!(f, "{:>10}..{returned:<10} process {}: {}", self.called, self.process, self.action)
    }
}
