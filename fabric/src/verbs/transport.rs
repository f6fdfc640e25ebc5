//! The client's end of one `verbs` link: it turns batches into work requests, and completions back into finished
//! batches.
//!
//! All that is queued and fits the send queue is posted as one chain, with one doorbell. A batch that is longer than
//! the send queue goes out in parts. Each work request's identifier is its sequence number on this link. A queue pair
//! completes requests in order, so one completion implies all earlier ones, and only the last request of a chain and
//! a few in between are signalled.

use std::os::fd::AsFd;
use std::ptr::null_mut;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdma_mummy_sys::{atomic_t, ibv_post_send, ibv_send_flags, ibv_send_wr, ibv_sge, ibv_wr_opcode, rdma_t};

use super::RemoteMemory;
use super::buffer_keys::KeyCache;
use super::completions::Completions;
use super::handle::check;
use super::queue_pair::QueuePair;
use crate::pipeline::{Cause, Queue, Transport};
use crate::{Batch, REGION_BYTES, Verb};

/// Every this many requests one is signalled, so that the start of a long chain frees its room in the send queue
/// while the end is still under way.
const SIGNAL_EVERY: u64 = 32;
/// How long closing a link waits for the kernel to finish removing a device that refuses to destroy a queue pair.
const REMOVAL_WAIT_MAX: Duration = Duration::from_secs(1);
const FOREIGN_BUFFER: &str = "a batch was not borrowed from this fabric's pool";

pub(super) struct VerbsTransport {
    queue_pair: QueuePair,
    completions: Completions,
    local_keys: KeyCache,
    memory: RemoteMemory,
    chain: Vec<Request>,
    /// Work requests ever posted.
    posted: u64,
    /// How many of them are known to have completed.
    completed: u64,
    /// How many of those belong to batches that have completed.
    in_completed_batches: u64,
}

struct Request {
    work: ibv_send_wr,
    buffer: ibv_sge,
}

// SAFETY: its pointers are set and used within one call of `post_chain`.
unsafe impl Send for Request {}

impl VerbsTransport {
    pub fn new(
        queue_pair: QueuePair,
        completions: Completions,
        local_keys: KeyCache,
        memory: RemoteMemory,
    ) -> Self {
        Self {
            queue_pair,
            completions,
            local_keys,
            memory,
            chain: Vec::new(),
            posted: 0,
            completed: 0,
            in_completed_batches: 0,
        }
    }

    /// The work request for a verb of a batch that has passed `check`.
    fn request(&mut self, verb: Verb, batch: &Batch) -> Result<Request, Cause> {
        let (remote, local, len) = verb.span();
        let (buffer, slab) = batch.registered().ok_or(FOREIGN_BUFFER)?;
        let lkey = self.local_keys.key_of(slab).map_err(|error| error.to_string())?;
        let rkey = self.memory.key((remote / REGION_BYTES) as usize).ok_or("a region is not exposed")?;
        let remote_addr = self.memory.start.wrapping_add(remote);
        // SAFETY: this is a C structure of integers and pointers.
        let mut work: ibv_send_wr = unsafe { std::mem::zeroed() };
        work.wr_id = self.posted + 1;
        // Some NICs take a scatter/gather entry of length 0 for 2 GiB, so an empty verb has no entry.
        work.num_sge = (len > 0).into();
        if work.wr_id.is_multiple_of(SIGNAL_EVERY) {
            work.send_flags |= ibv_send_flags::IBV_SEND_SIGNALED.0;
        }
        match verb {
            Verb::Read { .. } => {
                work.opcode = ibv_wr_opcode::IBV_WR_RDMA_READ;
                work.wr.rdma = rdma_t { remote_addr, rkey };
            }
            Verb::Write { .. } => {
                work.opcode = ibv_wr_opcode::IBV_WR_RDMA_WRITE;
                work.wr.rdma = rdma_t { remote_addr, rkey };
                if (1..=self.queue_pair.inline_bytes as usize).contains(&len) {
                    work.send_flags |= ibv_send_flags::IBV_SEND_INLINE.0;
                }
            }
            Verb::CompareSwap { expected, new, .. } => {
                work.opcode = ibv_wr_opcode::IBV_WR_ATOMIC_CMP_AND_SWP;
                work.wr.atomic = atomic_t { remote_addr, compare_add: expected, swap: new, rkey };
            }
            Verb::FetchAdd { add, .. } => {
                work.opcode = ibv_wr_opcode::IBV_WR_ATOMIC_FETCH_AND_ADD;
                work.wr.atomic = atomic_t { remote_addr, compare_add: add, swap: 0, rkey };
            }
        }
        Ok(Request { work, buffer: ibv_sge { addr: buffer + local as u64, length: len as u32, lkey } })
    }

    /// Links the requests of the chain to one another, and posts them with one doorbell.
    fn post_chain(&mut self) -> Result<(), Cause> {
        let Some(last) = self.chain.last_mut() else { return Ok(()) };
        last.work.send_flags |= ibv_send_flags::IBV_SEND_SIGNALED.0;
        let mut first = null_mut();
        for request in self.chain.iter_mut().rev() {
            request.work.sg_list = &raw mut request.buffer;
            request.work.next = first;
            first = &raw mut request.work;
        }
        // SAFETY: the chain is valid throughout the call. Each verb was checked against its buffer, which the
        // queue keeps from everyone else until the verb has completed or the queue pair is destroyed.
        let code = unsafe { ibv_post_send(self.queue_pair.handle.get(), first, &mut null_mut()) };
        self.chain.clear();
        check(code).map_err(|error| format!("cannot post to the RDMA device: {error}").into())
    }

    /// Completes each batch whose work requests have all completed.
    fn complete_batches(&mut self, queue: &mut Queue) {
        while let Some((batch, true)) = queue.oldest()
            && let end = self.in_completed_batches + batch.verbs().len() as u64
            && end <= self.completed
        {
            self.in_completed_batches = end;
            queue.complete_oldest();
        }
    }
}

impl Transport for VerbsTransport {
    /// This covers several round trips of a real NIC, which an interrupt and a wake-up would slow down.
    const SPIN: Duration = Duration::from_micros(50);

    fn stop(&mut self) -> bool {
        let start = Instant::now();
        while !self.queue_pair.try_destroy() && self.posted > self.completed {
            if start.elapsed() >= REMOVAL_WAIT_MAX {
                return false;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        true
    }

    fn descriptor(&self) -> Arc<dyn AsFd + Send + Sync> {
        self.completions.channel.clone()
    }

    fn check(&self, batch: &Batch) -> Result<(), &'static str> {
        batch.registered().ok_or(FOREIGN_BUFFER)?;
        batch.check(|region| self.memory.key(region).is_some())
    }

    fn send(&mut self, queue: &mut Queue) -> Result<(), Cause> {
        while let Some((batch, next)) = queue.unsent() {
            match batch.verbs().get(next) {
                None => queue.mark_batch_sent(),
                Some(_) if self.posted - self.completed == u64::from(self.queue_pair.send_depth) => break,
                Some(verb) => {
                    let request = self.request(*verb, batch)?;
                    self.chain.push(request);
                    self.posted += 1;
                    queue.mark_verb_sent();
                }
            }
        }
        self.post_chain()?;
        // An empty batch gets no completion of its own.
        self.complete_batches(queue);
        Ok(())
    }

    fn receive(&mut self, queue: &mut Queue) -> Result<(), Cause> {
        let polled = self.completions.poll(|id| self.completed = id);
        self.complete_batches(queue);
        polled
    }

    fn arm(&mut self, queue: &mut Queue) -> Result<(), Cause> {
        self.completions.arm()?;
        self.receive(queue)
    }
}
