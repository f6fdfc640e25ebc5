//! A link's batches in the order of posting, and their outcomes until those are collected.

use std::collections::VecDeque;
use std::task::Waker;

use slab::Slab;

use super::Cause;
use crate::executor::ThreadKey;
use crate::{Batch, Completion, LinkError, Progress, Ticket};

struct Flight {
    batch: Batch,
    slot: usize,
    /// The thread that sees to it that this is sent and reaped.
    attendant: ThreadKey,
}

enum Slot {
    Waiting { sequence: u64, waker: Option<Waker> },
    Abandoned,
    Done(Completion),
}

#[derive(Default)]
pub(crate) struct Queue {
    flights: VecDeque<Flight>,
    slots: Slab<Slot>,
    completed: u64,
    /// How many of the oldest flights have been sent whole.
    sent: usize,
    /// How many verbs of the next one have been sent.
    sent_verbs: usize,
    /// To be woken once the lock is released, since waking or dropping a waker can run any code.
    pub(super) wakers: Vec<Waker>,
}

/// What transports use.
impl Queue {
    /// The first batch that is not wholly sent, and the index of its first unsent verb.
    pub fn unsent(&self) -> Option<(&Batch, usize)> {
        Some((&self.flights.get(self.sent)?.batch, self.sent_verbs))
    }

    pub fn mark_verb_sent(&mut self) {
        self.sent_verbs += 1;
    }

    pub fn mark_batch_sent(&mut self) {
        self.sent += 1;
        self.sent_verbs = 0;
    }

    /// The batch that completes next, and whether it has been sent whole.
    pub fn oldest(&mut self) -> Option<(&mut Batch, bool)> {
        Some((&mut self.flights.front_mut()?.batch, self.sent > 0))
    }

    /// The oldest batch, which was sent whole, has succeeded.
    pub fn complete_oldest(&mut self) {
        self.sent -= 1;
        self.finish_oldest(Ok(()));
    }
}

impl Queue {
    pub(super) fn push(&mut self, batch: Batch, attendant: ThreadKey) -> Ticket {
        let slot = self.slots.insert(Slot::Waiting { sequence: self.progress().posted, waker: None });
        self.flights.push_back(Flight { batch, slot, attendant });
        Ticket(slot as u64)
    }

    /// Spends the ticket if its batch has completed.
    pub(super) fn collect(&mut self, ticket: Ticket) -> Option<Completion> {
        let slot = ticket.0 as usize;
        if matches!(self.slots[slot], Slot::Done(_))
            && let Slot::Done(completion) = self.slots.remove(slot)
        {
            return Some(completion);
        }
        None
    }

    /// Records who waits for a pending batch, or that nobody does. True if its attendant has changed.
    pub(super) fn await_or_abandon(
        &mut self,
        ticket: Ticket,
        waker: Option<&Waker>,
        attendant: ThreadKey,
    ) -> bool {
        let slot = &mut self.slots[ticket.0 as usize];
        let Slot::Waiting { sequence, waker: known } = slot else { panic!("{ticket:?} was spent already") };
        let flight = &mut self.flights[(*sequence - self.completed) as usize];
        match waker {
            Some(waker) if known.as_ref().is_some_and(|known| known.will_wake(waker)) => {}
            Some(waker) => self.wakers.extend(known.replace(waker.clone())),
            None => {
                self.wakers.extend(known.take());
                *slot = Slot::Abandoned;
            }
        }
        std::mem::replace(&mut flight.attendant, attendant) != attendant
    }

    pub(super) fn is_attended_by(&self, thread: ThreadKey) -> bool {
        self.flights.iter().any(|flight| flight.attendant == thread)
    }

    pub(super) fn hand_over(&mut self, from: ThreadKey, to: ThreadKey) {
        self.flights
            .iter_mut()
            .filter(|flight| flight.attendant == from)
            .for_each(|flight| flight.attendant = to);
    }

    pub(super) fn progress(&self) -> Progress {
        Progress { posted: self.completed + self.flights.len() as u64, completed: self.completed }
    }

    pub(super) fn fail_all(&mut self, cause: &Cause) {
        let started = self.sent + usize::from(self.sent_verbs > 0);
        (self.sent, self.sent_verbs) = (0, 0);
        for index in 0..self.flights.len() {
            self.finish_oldest(Err(LinkError { cause: cause.clone(), maybe_applied: index < started }));
        }
    }

    fn finish_oldest(&mut self, result: Result<(), LinkError>) {
        let Some(Flight { batch, slot, .. }) = self.flights.pop_front() else { return };
        self.completed += 1;
        match std::mem::replace(&mut self.slots[slot], Slot::Done(Completion { batch, result })) {
            Slot::Waiting { waker, .. } => self.wakers.extend(waker),
            _ => drop(self.slots.remove(slot)),
        }
    }
}
