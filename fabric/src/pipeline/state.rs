//! All that a link's lock guards: the transport, the queue, and the threads that wait on them.

use std::sync::Arc;

use super::{Cause, Queue, Transport};
use crate::executor::{Parker, WaitRole};

pub(super) struct State<T> {
    /// The transport, or why the link has closed.
    pub transport: Result<T, Cause>,
    pub queue: Queue,
    pub background: Arc<Parker>,
    pub background_started: bool,
    leader: Option<Arc<Parker>>,
    /// Whether the leader knows that it must wait for room to write.
    leader_saw_backlog: bool,
    followers: Vec<Arc<Parker>>,
}

impl<T: Transport> State<T> {
    pub fn new(transport: T, background: Arc<Parker>) -> Self {
        Self {
            transport: Ok(transport),
            queue: Queue::default(),
            background,
            background_started: false,
            leader: None,
            leader_saw_backlog: false,
            followers: Vec::new(),
        }
    }

    /// Sends what is queued. If the socket fills up, this wakes the leader so that it also waits for room to write.
    pub fn send(&mut self) {
        self.step(T::send);
        if let Some(leader) = self.leader.as_ref().filter(|_| self.has_backlog() && !self.leader_saw_backlog)
        {
            leader.unpark();
        }
    }

    pub fn receive(&mut self) {
        self.step(T::receive);
    }

    /// Readies the descriptor for the leader, and says whether it must wait for room to write too.
    pub fn arm(&mut self) -> bool {
        self.step(T::arm);
        self.step(T::send);
        self.leader_saw_backlog = self.has_backlog();
        self.leader_saw_backlog
    }

    pub fn begin_wait(&mut self, thread: &Arc<Parker>) -> WaitRole {
        if self.leader.is_some() {
            self.followers.push(thread.clone());
            return WaitRole::Follower;
        }
        self.leader = Some(thread.clone());
        // The new leader checks for a backlog in `arm`, so nobody needs to wake it for one before then.
        self.leader_saw_backlog = true;
        WaitRole::Leader
    }

    pub fn end_wait(&mut self, thread: &Arc<Parker>) {
        self.leader.take_if(|leader| Arc::ptr_eq(leader, thread));
        self.followers.retain(|follower| !Arc::ptr_eq(follower, thread));
        // If there is no leader, wake a follower to take over. That follower calls this too, so it wakes the next one
        // if it has nothing left to wait for itself.
        if let (None, Some(next)) = (&self.leader, self.followers.last()) {
            next.unpark();
        }
    }

    pub fn close(&mut self, cause: Cause) {
        if let Ok(transport) = &mut self.transport {
            // The transport goes first: no buffer may be handed back while DMA can still reach it.
            if !transport.stop() {
                tracing::warn!(
                    "the RDMA device did not stop a link, so that link's buffers will not be used again"
                );
                self.queue.leak_buffers();
            }
            self.transport = Err(cause.clone());
            self.queue.fail_all(&cause);
            self.leader.iter().chain([&self.background]).for_each(|thread| thread.unpark());
        }
    }

    fn has_backlog(&self) -> bool {
        self.transport.as_ref().is_ok_and(T::has_backlog)
    }

    fn step(&mut self, step: impl FnOnce(&mut T, &mut Queue) -> Result<(), Cause>) {
        if let Ok(transport) = &mut self.transport
            && let Err(cause) = step(transport, &mut self.queue)
        {
            self.close(cause);
        }
    }
}
