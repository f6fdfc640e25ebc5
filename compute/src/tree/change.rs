//! What a write asks of one key, and what it is told.

use std::sync::Arc;

use farleaf_layout::{ServerId, Stamp, Stored, StoredBuf};

use crate::session::Session;

/// What a key must hold for a change to apply.
#[derive(Clone, Copy, Debug)]
pub enum Condition<S> {
    /// Anything but an intent.
    Settled,
    Exactly(Option<S>),
    /// This value, and it has not expired.
    Live(S),
    /// This, and no snapshot has been opened since the era was read.
    ExactlyInEra(S, Era),
}

/// The time between two snapshots, as one server counts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Era {
    pub(super) server: ServerId,
    pub(super) epoch: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Effect<S> {
    /// Stores this, or deletes the key.
    Store(Option<S>),
    /// Only the condition matters.
    Keep,
}

impl Condition<Stored<'_>> {
    pub fn to_buf(self) -> Condition<StoredBuf> {
        match self {
            Self::Settled => Condition::Settled,
            Self::Exactly(old) => Condition::Exactly(old.map(StoredBuf::from)),
            Self::Live(old) => Condition::Live(old.into()),
            Self::ExactlyInEra(old, era) => Condition::ExactlyInEra(old.into(), era),
        }
    }
}

impl Condition<StoredBuf> {
    pub fn get(&self) -> Condition<Stored<'_>> {
        match self {
            Self::Settled => Condition::Settled,
            Self::Exactly(old) => Condition::Exactly(old.as_ref().map(StoredBuf::get)),
            Self::Live(old) => Condition::Live(old.get()),
            Self::ExactlyInEra(old, era) => Condition::ExactlyInEra(old.get(), *era),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    pub key: &'a [u8],
    pub condition: Condition<Stored<'a>>,
    pub effect: Effect<Stored<'a>>,
}

impl<'a> Change<'a> {
    /// Replaces exactly `old` with `new`.
    pub fn swap(key: &'a [u8], old: Option<Stored<'a>>, new: Option<Stored<'a>>) -> Self {
        Self { key, condition: Condition::Exactly(old), effect: Effect::Store(new) }
    }
}

/// A change that one writer has handed to another.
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

#[derive(Clone, Debug)]
pub enum Verdict {
    /// `replaced` is whether the key had a value that had not expired.
    Applied { replaced: bool },
    /// The condition failed, because the key holds this.
    Refused(Option<StoredBuf>),
    /// The key is not in this node.
    Elsewhere,
}

/// A verdict, and the record that must be durable for it to stand.
pub struct Outcome {
    pub verdict: Verdict,
    pub session: Arc<Session>,
    pub stamp: Stamp,
}
