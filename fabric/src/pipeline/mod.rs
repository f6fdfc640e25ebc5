//! The [`Link`] that `tcp` and `verbs` share: a queue of batches in front of a [`Transport`] that never blocks.
//!
//! Posting only queues, so that many batches can share a doorbell or a socket write. To make sure that none is left
//! unsent, each queued batch has an *I/O thread*, which is responsible for sending it and waiting for its completion.
//! Inside `block_on` that is the caller's own thread. On any other executor, and once that `block_on` has returned,
//! it is the link's background thread.
//!
//! When several threads wait on one link, one of them is the *leader*: it sleeps on the descriptor and takes in the
//! completions of all. No thread waits on an idle link, so it uses no CPU.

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
/// stopped and dropped, nothing may touch a batch's buffer.
pub(crate) trait Transport: Send + 'static {
    /// How long to busy-poll with `receive` before sleeping.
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

    /// Ends all access to the buffers of unfinished batches. False if a device may still reach them.
    fn stop(&mut self) -> bool {
        true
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

    /// The thread that will be responsible for a batch that is posted or polled here.
    fn io_thread(&self) -> ThreadKey {
        executor::register_driver(&self.0).unwrap_or(self.0.background)
    }

    /// Returns the batch if it has completed. Otherwise this thread, or the background thread, becomes its I/O
    /// thread. Without a `waker`, the batch is abandoned.
    fn collect_or_assign(
        &self,
        state: &mut State<T>,
        ticket: Ticket,
        waker: Option<&Waker>,
    ) -> Option<Completion> {
        let completion = state.queue.collect(ticket);
        if completion.is_none() {
            let io_thread = self.io_thread();
            if state.queue.await_or_abandon(ticket, waker, io_thread) && io_thread == self.0.background {
                self.0.wake_background(state);
            }
        }
        completion
    }
}

impl<T: Transport> Link for Pipeline<T> {
    fn post(&self, batch: Batch) -> Posted {
        let io_thread = self.io_thread();
        self.0.with(|state| {
            if let Ok(Err(fault)) = state.transport.as_ref().map(|transport| transport.check(&batch)) {
                state.close(fault.into());
            }
            if let Err(cause) = &state.transport {
                return Posted::Done(Completion::refused(batch, cause.clone()));
            }
            let ticket = state.queue.push(batch, io_thread);
            if io_thread == self.0.background {
                self.0.wake_background(state);
            }
            Posted::Pending(ticket)
        })
    }

    fn poll(&self, ticket: Ticket, cx: &mut Context<'_>) -> Poll<Completion> {
        self.0
            .with(|state| self.collect_or_assign(state, ticket, Some(cx.waker())))
            .map_or(Poll::Pending, Poll::Ready)
    }

    fn abandon(&self, ticket: Ticket) {
        self.0.with(|state| {
            if self.collect_or_assign(state, ticket, None).is_none() {
                state.send();
            }
        });
    }

    /// Does the link's I/O first. Otherwise a batch whose I/O thread is busy elsewhere would look like a dead server
    /// to the watchdog.
    fn progress(&self) -> Progress {
        self.0.do_io();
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
