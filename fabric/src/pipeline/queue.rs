//! A link's batches in the order of posting, and their outcomes until those are collected.

use std::collections::VecDeque;
use std::task::Waker;

use slab::Slab;

use super::Cause;
use crate::executor::ThreadKey;
use crate::{Batch, Completion, LinkError, Progress, Ticket};

/// A batch that has been posted and has not completed.
struct PendingBatch {
    batch: Batch,
    slot: usize,
    /// The thread that is responsible for sending this batch and waiting for its completion.
    io_thread: ThreadKey,
}

/// The outcome of a batch. A ticket is the index of its slot.
enum Slot {
    Waiting { sequence: u64, waker: Option<Waker> },
    Abandoned,
    Done(Completion),
}

#[derive(Default)]
pub(crate) struct Queue {
    pending: VecDeque<PendingBatch>,
    slots: Slab<Slot>,
    completed: u64,
    /// How many of the oldest pending batches have been sent whole.
    sent: usize,
    /// How many verbs of the next one have been sent.
    sent_verbs: usize,
    /// To be woken once the lock is released, since waking or dropping a waker can run any code.
    pub(super) wakers: Vec<Waker>,
}

/// The methods for transports.
impl Queue {
    /// The first batch that is not wholly sent, and the index of its first unsent verb.
    pub fn unsent(&self) -> Option<(&Batch, usize)> {
        Some((&self.pending.get(self.sent)?.batch, self.sent_verbs))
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
        Some((&mut self.pending.front_mut()?.batch, self.sent > 0))
    }

    /// The oldest batch, which was sent whole, has succeeded.
    pub fn complete_oldest(&mut self) {
        self.sent -= 1;
        self.finish_oldest(Ok(()));
    }
}

impl Queue {
    pub(super) fn push(&mut self, batch: Batch, io_thread: ThreadKey) -> Ticket {
        let slot = self.slots.insert(Slot::Waiting { sequence: self.progress().posted, waker: None });
        self.pending.push_back(PendingBatch { batch, slot, io_thread });
        Ticket(slot as u64)
    }

    /// Returns the batch if it has completed. The ticket is then no longer valid.
    pub(super) fn collect(&mut self, ticket: Ticket) -> Option<Completion> {
        let slot = ticket.0 as usize;
        if matches!(self.slots[slot], Slot::Done(_))
            && let Slot::Done(completion) = self.slots.remove(slot)
        {
            return Some(completion);
        }
        None
    }

    /// Records the waker of a pending batch, or that it is abandoned, and its I/O thread. True if that thread has
    /// changed.
    pub(super) fn await_or_abandon(
        &mut self,
        ticket: Ticket,
        waker: Option<&Waker>,
        io_thread: ThreadKey,
    ) -> bool {
        let slot = &mut self.slots[ticket.0 as usize];
        let Slot::Waiting { sequence, waker: known } = slot else {
            panic!("{ticket:?} was collected or abandoned already")
        };
        let entry = &mut self.pending[(*sequence - self.completed) as usize];
        match waker {
            Some(waker) if known.as_ref().is_some_and(|known| known.will_wake(waker)) => {}
            Some(waker) => self.wakers.extend(known.replace(waker.clone())),
            None => {
                self.wakers.extend(known.take());
                *slot = Slot::Abandoned;
            }
        }
        std::mem::replace(&mut entry.io_thread, io_thread) != io_thread
    }

    pub(super) fn has_batch_of(&self, thread: ThreadKey) -> bool {
        self.pending.iter().any(|entry| entry.io_thread == thread)
    }

    pub(super) fn reassign(&mut self, from: ThreadKey, to: ThreadKey) {
        self.pending
            .iter_mut()
            .filter(|entry| entry.io_thread == from)
            .for_each(|entry| entry.io_thread = to);
    }

    pub(super) fn progress(&self) -> Progress {
        Progress { posted: self.completed + self.pending.len() as u64, completed: self.completed }
    }

    /// Keeps the buffers of all pending batches from being reused, for a transport that could not be stopped.
    pub(super) fn leak_buffers(&mut self) {
        self.pending.iter_mut().for_each(|pending| pending.batch.leak_on_drop());
    }

    /// Fails every pending batch. Those of which any verb was sent may have been applied.
    pub(super) fn fail_all(&mut self, cause: &Cause) {
        let started = self.sent + usize::from(self.sent_verbs > 0);
        (self.sent, self.sent_verbs) = (0, 0);
        for index in 0..self.pending.len() {
            self.finish_oldest(Err(LinkError { cause: cause.clone(), maybe_applied: index < started }));
        }
    }

    fn finish_oldest(&mut self, result: Result<(), LinkError>) {
        let Some(PendingBatch { batch, slot, .. }) = self.pending.pop_front() else { return };
        self.completed += 1;
        match std::mem::replace(&mut self.slots[slot], Slot::Done(Completion { batch, result })) {
            Slot::Waiting { waker, .. } => self.wakers.extend(waker),
            _ => drop(self.slots.remove(slot)),
        }
    }
}
