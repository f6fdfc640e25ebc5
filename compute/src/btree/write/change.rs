//! What a write asks of one key, and the answer that it gets.

use std::sync::Arc;

use farleaf_layout::{Stamp, Stored, StoredBuf};

use crate::btree::ServerEpoch;
use crate::remote::Session;

/// A conditional change to one key.
#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    pub key: &'a [u8],
    pub condition: Condition<Stored<'a>>,
    pub effect: Effect<Stored<'a>>,
}

impl<'a> Change<'a> {
    /// Compare and swap: replaces exactly `old` with `new`. `None` is an absent key.
    pub fn swap(key: &'a [u8], old: Option<Stored<'a>>, new: Option<Stored<'a>>) -> Self {
        Self { key, condition: Condition::Exactly(old), effect: Effect::Store(new) }
    }
}

/// What a key must hold for a change to apply. It is checked while the leaf is locked.
///
/// `S` is the stored bytes, borrowed or owned.
#[derive(Clone, Copy, Debug)]
pub enum Condition<S> {
    /// Anything, or nothing, but not a transaction's intent.
    NoIntent,
    /// These bytes, or nothing if `None`.
    Exactly(Option<S>),
    /// This value, and its deadline has not passed.
    Unexpired(S),
    /// These bytes, and no snapshot has been opened since the epoch was read.
    ExactlyInEpoch(S, ServerEpoch),
}

#[derive(Clone, Copy, Debug)]
pub enum Effect<S> {
    /// Stores these bytes, or deletes the key if `None`.
    Store(Option<S>),
    /// Leaves the key as it is. Only the condition matters.
    Keep,
}

impl Condition<Stored<'_>> {
    pub fn to_buf(self) -> Condition<StoredBuf> {
        match self {
            Self::NoIntent => Condition::NoIntent,
            Self::Exactly(old) => Condition::Exactly(old.map(StoredBuf::from)),
            Self::Unexpired(old) => Condition::Unexpired(old.into()),
            Self::ExactlyInEpoch(old, epoch) => Condition::ExactlyInEpoch(old.into(), epoch),
        }
    }
}

impl Condition<StoredBuf> {
    pub fn get(&self) -> Condition<Stored<'_>> {
        match self {
            Self::NoIntent => Condition::NoIntent,
            Self::Exactly(old) => Condition::Exactly(old.as_ref().map(StoredBuf::get)),
            Self::Unexpired(old) => Condition::Unexpired(old.get()),
            Self::ExactlyInEpoch(old, epoch) => Condition::ExactlyInEpoch(old.get(), *epoch),
        }
    }
}

/// A [`Change`] that owns its bytes, so that one task can hand it to another.
pub struct ChangeBuf {
    key: Vec<u8>,
    condition: Condition<StoredBuf>,
    effect: Effect<StoredBuf>,
}

impl ChangeBuf {
    pub fn new(Change { key, condition, effect }: Change<'_>) -> Self {
        let effect = match effect {
            Effect::Store(new) => Effect::Store(new.map(StoredBuf::from)),
            Effect::Keep => Effect::Keep,
        };
        Self { key: key.to_vec(), condition: condition.to_buf(), effect }
    }

    pub fn get(&self) -> Change<'_> {
        let effect = match &self.effect {
            Effect::Store(new) => Effect::Store(new.as_ref().map(StoredBuf::get)),
            Effect::Keep => Effect::Keep,
        };
        Change { key: &self.key, condition: self.condition.get(), effect }
    }
}

/// What came of a change.
#[derive(Clone, Debug)]
pub enum Verdict {
    /// The condition held. `replaced` says whether the key had a value that had not expired.
    Applied { replaced: bool },
    /// The condition failed, because the key holds this.
    Refused(Option<StoredBuf>),
    /// The condition was not checked, because the key is in another node or this one has no room.
    Skipped,
}

impl Verdict {
    pub fn is_applied(&self) -> bool {
        matches!(self, Self::Applied { .. })
    }
}

/// A verdict, and the log record that must be durable before a crash can no longer undo it.
pub struct Outcome {
    pub verdict: Verdict,
    /// For an atomic write of several changes, the index of the one that the verdict is about. Otherwise 0.
    pub change_index: usize,
    /// The session with the server that has the leaf.
    pub session: Arc<Session>,
    /// The write's own record, or the leaf's last one if nothing was changed.
    pub stamp: Stamp,
}
