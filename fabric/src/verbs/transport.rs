//! Turns batches into work requests.
//!
//! All that is queued and fits goes out as one chain, with one doorbell. A work request's identifier is its
//! number on this link. A queue pair completes them in order, so one completion vouches for all before it, and
//! only the last of a chain and a few in between are signalled. A batch that is longer than the send queue goes
//! out in parts.

use std::io;
use std::os::fd::AsFd;
use std::ptr::null_mut;
use std::sync::Arc;
use std::time::Duration;

use rdma_mummy_sys::{atomic_t, ibv_post_send, ibv_send_flags, ibv_send_wr, ibv_sge, ibv_wr_opcode, rdma_t};
use sideway::ibverbs::queue_pair::{BasicQueuePair, QueuePair};

use super::RemoteMemory;
use super::completions::Completions;
use crate::pipeline::{Cause, Queue, Transport};
use crate::{Batch, REGION_BYTES, Verb};

/// So that the start of a long chain completes, and frees its room, while the end is still under way.
const SIGNAL_EVERY: u64 = 32;
const FOREIGN_BUFFER: &str = "a batch was not borrowed from this fabric's pool";

pub(super) struct VerbsTransport {
    /// Dropping it stops all DMA.
    queue_pair: BasicQueuePair,
    completions: Completions,
    memory: RemoteMemory,
    send_depth: u64,
    inline_bytes: usize,
    chain: Vec<Request>,
    /// Work requests ever posted.
    posted: u64,
    /// How many of them are known to have completed.
    completed: u64,
    /// How many of those belong to batches that have completed.
    retired: u64,
}

struct Request {
    work: ibv_send_wr,
    buffer: ibv_sge,
}

// SAFETY: its pointers are set and used within one call of `ring`.
unsafe impl Send for Request {}

impl VerbsTransport {
    pub fn new(
        queue_pair: BasicQueuePair,
        completions: Completions,
        memory: RemoteMemory,
        send_depth: u32,
        inline_bytes: usize,
    ) -> Self {
        let (chain, send_depth) = (Vec::new(), send_depth.into());
        Self {
            queue_pair,
            completions,
            memory,
            send_depth,
            inline_bytes,
            chain,
            posted: 0,
            completed: 0,
            retired: 0,
        }
    }

    /// None for a verb that `check` refuses.
    fn request(&self, verb: Verb, batch: &Batch) -> Option<Request> {
        let (remote, local, len) = verb.span();
        let (buffer, lkey) = batch.registered()?;
        let rkey = self.memory.key((remote / REGION_BYTES) as usize)?;
        let remote_addr = self.memory.start.wrapping_add(remote);
        // SAFETY: this is a C structure of integers and pointers.
        let mut work: ibv_send_wr = unsafe { std::mem::zeroed() };
        work.wr_id = self.posted + 1;
        // To some NICs an entry of length 0 means 2 GiB.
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
                if (1..=self.inline_bytes).contains(&len) {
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
        Some(Request { work, buffer: ibv_sge { addr: buffer + local as u64, length: len as u32, lkey } })
    }

    /// Links the chain and posts it.
    fn ring(&mut self) -> Result<(), Cause> {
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
        let code = unsafe { ibv_post_send(self.queue_pair.qp().as_ptr(), first, &mut null_mut()) };
        self.chain.clear();
        match code {
            0 => Ok(()),
            code => {
                Err(format!("cannot post to the RDMA device: {}", io::Error::from_raw_os_error(code)).into())
            }
        }
    }

    fn retire(&mut self, queue: &mut Queue) {
        while let Some((batch, true)) = queue.oldest()
            && let end = self.retired + batch.verbs().len() as u64
            && end <= self.completed
        {
            self.retired = end;
            queue.complete_oldest();
        }
    }
}

impl Transport for VerbsTransport {
    /// Several round trips of a real NIC, and more than an interrupt and a wake-up would cost.
    const SPIN: Duration = Duration::from_micros(50);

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
                Some(_) if self.posted - self.completed == self.send_depth => break,
                Some(verb) => {
                    self.chain.push(self.request(*verb, batch).ok_or(FOREIGN_BUFFER)?);
                    self.posted += 1;
                    queue.mark_verb_sent();
                }
            }
        }
        self.ring()?;
        // An empty batch gets no completion of its own.
        self.retire(queue);
        Ok(())
    }

    fn receive(&mut self, queue: &mut Queue) -> Result<(), Cause> {
        let polled = self.completions.poll(|id| self.completed = id);
        self.retire(queue);
        polled
    }

    fn arm(&mut self, queue: &mut Queue) -> Result<(), Cause> {
        self.completions.arm()?;
        self.receive(queue)
    }
}
