//! Deciding requests, without changing the [`State`].
//!
//! A decision gives a reply, and *proposes* the changes that make it true. Many requests share one sync, so each
//! must be decided as if the changes proposed before it had happened. For that the proposer keeps a *draft*, which
//! is the state with the proposed changes applied. The state catches up once they are in the log.
//!
//! The draft also holds what is never logged, such as pins. That is lost with the proposer, and clients state it
//! again. There is no I/O, clock or randomness here.

mod buckets;
mod members;
mod objects;
mod sessions;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use farleaf_common::protocol::coordinator::Statistics;
use farleaf_common::protocol::objects::Registration;

use crate::state::{Change, Command, FixedSettings, MemberState, Place, State, Tables};

pub struct Proposer {
    state: State,
    draft: Tables,
    /// The keys whose objects differ from the state's. `None` means deleted.
    draft_objects: BTreeMap<Vec<u8>, Option<Place>>,
    /// The changes that are in the draft and not yet in the state.
    proposed: Command,
}

impl Proposer {
    pub fn new(state: State) -> Self {
        Self { draft: state.tables().clone(), state, draft_objects: BTreeMap::new(), proposed: Vec::new() }
    }

    /// What the log has established.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// The command that must be in the log before the replies decided so far are sent.
    pub fn proposed(&self) -> &Command {
        &self.proposed
    }

    /// Applies [`Self::proposed`] to the state. The caller has made it durable.
    pub fn apply_logged(&mut self) {
        self.state.apply(std::mem::take(&mut self.proposed)).expect("what fits the draft fits the state");
        self.draft_objects.clear();
    }

    pub fn fixed(&self) -> FixedSettings {
        self.draft.fixed
    }

    pub fn next_epoch(&mut self) -> u64 {
        self.propose(Change::Epoch(self.draft.epoch + 1));
        self.draft.epoch
    }

    pub fn statistics(&self) -> Statistics {
        let added = self.draft_objects.values().flatten().count();
        let replaced = self.draft_objects.keys().filter_map(|key| self.state.object(key)).count();
        Statistics {
            objects: (self.state.object_count() + added - replaced) as u64,
            buckets: self.draft.buckets.keys().filter(|name| !name.hidden).count() as u64,
            servers: self.draft.members.iter().map(MemberState::statistics).collect(),
        }
    }

    /// The object that this key has in the draft, if it has one.
    fn object(&self, key: &[u8]) -> Option<Place> {
        self.draft_objects.get(key).copied().unwrap_or_else(|| self.state.object(key))
    }

    fn propose(&mut self, change: Change) {
        let remove_object = |key: &[u8]| {
            self.draft_objects.insert(key.to_vec(), None).unwrap_or_else(|| self.state.object(key))
        };
        self.draft.apply(&change, remove_object).expect("a change that was just decided fits the draft");
        if let Change::Registered(Registration { key, written }) = &change {
            self.draft_objects.insert(key.clone(), Some(written.map(|(_, location)| location)));
        }
        self.proposed.push(change);
    }
}
