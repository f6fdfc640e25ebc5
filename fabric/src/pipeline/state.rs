//! All that a link's lock guards: the transport, the queue, and the threads that wait on them.

use std::sync::Arc;

use super::{Cause, Queue, Transport};
use crate::executor::{Duty, Parker};

pub(super) struct State<T> {
    /// The transport, or why it has gone.
    pub transport: Result<T, Cause>,
    pub queue: Queue,
    pub reaper: Arc<Parker>,
    pub reaper_started: bool,
    leader: Option<Arc<Parker>>,
    /// Whether the leader knows that it must wait for room to write.
    leader_saw_backlog: bool,
    followers: Vec<Arc<Parker>>,
}

impl<T: Transport> State<T> {
    pub fn new(transport: T, reaper: Arc<Parker>) -> Self {
        Self {
            transport: Ok(transport),
            queue: Queue::default(),
            reaper,
            reaper_started: false,
            leader: None,
            leader_saw_backlog: false,
            followers: Vec::new(),
        }
    }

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

    pub fn enlist(&mut self, thread: &Arc<Parker>) -> Duty {
        if self.leader.is_some() {
            self.followers.push(thread.clone());
            return Duty::Follow;
        }
        self.leader = Some(thread.clone());
        // It will look for itself in `arm`.
        self.leader_saw_backlog = true;
        Duty::Lead
    }

    pub fn dismiss(&mut self, thread: &Arc<Parker>) {
        self.leader.take_if(|leader| Arc::ptr_eq(leader, thread));
        self.followers.retain(|follower| !Arc::ptr_eq(follower, thread));
        // The follower that is woken comes through here too, so the lead is passed on even if it leaves.
        if let (None, Some(next)) = (&self.leader, self.followers.last()) {
            next.unpark();
        }
    }

    pub fn close(&mut self, cause: Cause) {
        if self.transport.is_ok() {
            // The transport goes first: no buffer may be handed back while DMA can reach it.
            self.transport = Err(cause.clone());
            self.queue.fail_all(&cause);
            self.leader.iter().chain([&self.reaper]).for_each(|thread| thread.unpark());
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
