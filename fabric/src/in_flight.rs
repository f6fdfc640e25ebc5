//! The future of one round trip.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use crate::{Batch, Completion, Link, LinkError, Posted, Ticket};

/// A posted batch, as a future for any executor. Dropping it abandons the batch, which is still sent.
#[must_use = "dropping this abandons the batch"]
pub struct InFlight<'a> {
    link: &'a dyn Link,
    stage: Stage,
}

/// It is only two words long, because the error is boxed. That keeps the futures that hold several of these small.
enum Stage {
    Pending(Ticket),
    Succeeded(Batch),
    Failed(Box<LinkError>),
    Finished,
}

impl From<Completion> for Stage {
    #[inline]
    fn from(Completion { batch, result }: Completion) -> Self {
        match result {
            Ok(()) => Self::Succeeded(batch),
            Err(error) => Self::Failed(Box::new(error)),
        }
    }
}

impl<'a> InFlight<'a> {
    /// Posts at once, not at the first poll, so the order of these calls is the order of the batches.
    #[inline]
    pub fn post(link: &'a dyn Link, batch: Batch) -> Self {
        let stage = match link.post(batch) {
            Posted::Done(completion) => completion.into(),
            Posted::Pending(ticket) => Stage::Pending(ticket),
        };
        Self { link, stage }
    }
}

impl Future for InFlight<'_> {
    type Output = Result<Batch, LinkError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Stage::Pending(ticket) = self.stage {
            self.stage = ready!(self.link.poll(ticket, cx)).into();
        }
        match std::mem::replace(&mut self.stage, Stage::Finished) {
            Stage::Succeeded(batch) => Poll::Ready(Ok(batch)),
            Stage::Failed(error) => Poll::Ready(Err(*error)),
            Stage::Pending(_) | Stage::Finished => panic!("a batch was polled after it had completed"),
        }
    }
}

impl Drop for InFlight<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Stage::Pending(ticket) = self.stage {
            self.link.abandon(ticket);
        }
    }
}
