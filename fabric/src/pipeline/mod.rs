//! The [`Link`] of `tcp` and `verbs`: a queue of batches in front of a transport that never blocks.
//!
//! Posting only queues, so that many batches share a doorbell or a socket write. Every batch in the queue has an
//! *attendant*, a thread that is sure to send it and wait for it. Inside `block_on` that is the caller's own
//! thread. On any other executor, and once that `block_on` has returned, it is the link's reaper thread. Of the
//! attendants that wait, one *leads*: it sleeps on the descriptor and reaps for all. An idle link has no
//! attendant, so it costs nothing.

mod driver;
mod queue;
mod state;

use std::borrow::Cow;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use driver::Shared;
pub(crate) use queue::Queue;
use state::State;

use crate::error::CLOSED;
use crate::executor::{self, Driver, ThreadKey};
use crate::{Batch, Completion, Link, Posted, Progress, Ticket};

/// Why a link has closed.
pub(crate) type Cause = Cow<'static, str>;

/// Carries batches in order. No method blocks, and an error closes the link. Once the transport has been
/// dropped, nothing may touch a batch's buffer.
pub(crate) trait Transport: Send + 'static {
    /// How long it pays to call `receive` again and again before sleeping.
    const SPIN: Duration;

    /// Becomes readable when `receive` has work, provided that `arm` was called.
    fn descriptor(&self) -> Arc<dyn AsFd + Send + Sync>;

    /// Refuses a batch that must not be sent.
    fn check(&self, batch: &Batch) -> Result<(), &'static str>;

    /// Sends as much as there is room for.
    fn send(&mut self, queue: &mut Queue) -> Result<(), Cause>;

    /// Takes in what has arrived.
    fn receive(&mut self, queue: &mut Queue) -> Result<(), Cause>;

    /// Prepares for a sleep on the descriptor.
    fn arm(&mut self, _queue: &mut Queue) -> Result<(), Cause> {
        Ok(())
    }

    /// Whether `send` is waiting for the descriptor to become writable.
    fn has_backlog(&self) -> bool {
        false
    }
}

pub(crate) struct Pipeline<T: Transport>(Arc<Shared<T>>);

impl<T: Transport> Pipeline<T> {
    pub fn new(transport: T) -> Self {
        Self(Shared::new(transport))
    }

    fn attendant(&self) -> ThreadKey {
        executor::attend(&self.0).unwrap_or(self.0.reaper)
    }

    /// Collects the batch, or else makes this thread or the reaper its attendant.
    fn claim(&self, state: &mut State<T>, ticket: Ticket, waker: Option<&Waker>) -> Option<Completion> {
        let completion = state.queue.collect(ticket);
        if completion.is_none() {
            let attendant = self.attendant();
            if state.queue.await_or_abandon(ticket, waker, attendant) && attendant == self.0.reaper {
                self.0.summon_reaper(state);
            }
        }
        completion
    }
}

impl<T: Transport> Link for Pipeline<T> {
    fn post(&self, batch: Batch) -> Posted {
        let attendant = self.attendant();
        self.0.with(|state| {
            if let Ok(Err(fault)) = state.transport.as_ref().map(|transport| transport.check(&batch)) {
                state.close(fault.into());
            }
            if let Err(cause) = &state.transport {
                return Posted::Done(Completion::refused(batch, cause.clone()));
            }
            let ticket = state.queue.push(batch, attendant);
            if attendant == self.0.reaper {
                self.0.summon_reaper(state);
            }
            Posted::Pending(ticket)
        })
    }

    fn poll(&self, ticket: Ticket, cx: &mut Context<'_>) -> Poll<Completion> {
        self.0.with(|state| self.claim(state, ticket, Some(cx.waker()))).map_or(Poll::Pending, Poll::Ready)
    }

    fn abandon(&self, ticket: Ticket) {
        self.0.with(|state| {
            if self.claim(state, ticket, None).is_none() {
                state.send();
            }
        });
    }

    /// Does a turn of I/O first, so that an attendant that is busy elsewhere does not pass for a dead server.
    fn progress(&self) -> Progress {
        self.0.turn();
        self.0.with(|state| state.queue.progress())
    }

    fn close(&self) {
        self.0.with(|state| state.close(CLOSED.into()));
    }

    fn is_closed(&self) -> bool {
        self.0.with(|state| state.transport.is_err())
    }
}

impl<T: Transport> Drop for Pipeline<T> {
    fn drop(&mut self) {
        self.close();
    }
}
