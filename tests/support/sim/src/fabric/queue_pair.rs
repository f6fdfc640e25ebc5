//! One link between a client and a memory server: both its ends, and the verbs in flight between them.
//!
//! The two ends fail independently. A client that closes its link or dies does not recall what it has sent, which
//! may land at any time until the server has fenced the link. The client of a fenced link may never get an error
//! or a completion.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};

use farleaf_fabric::{Batch, Completion, LinkError, Memory, Posted, Progress, Ticket, Verb};

use super::nic::WriteBuffer;
use super::wire::{Fragment, Wire};
use crate::world::clock::{self, MICRO, MILLI, Nanos};
use crate::world::fault_rates::{FaultRates, delay};
use crate::world::process::{Partition, Plane, Process, partition_between};
use crate::world::recorder::{self, trace};
use crate::world::trigger::{self, StepKind, StepSite};
use crate::world::{executor, random};

/// The longest that an acknowledged WRITE stays out of memory. It is longer than a flush takes.
const LATE_WRITE_MAX: Nanos = 2 * MILLI;

/// Which real fabric to behave like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FabricModel {
    /// RDMA. The NIC executes verbs even while either process is frozen, and the server can fence a client at
    /// once.
    Verbs,
    /// Shared memory. The client's own thread executes verbs, so a frozen client stops in the middle of a batch.
    /// It can be fenced only once it has closed its link or died, and its mapping keeps working after the server
    /// is killed.
    Shm,
}

/// The memory of one memory server process, as the fabric sees it.
pub struct HostState {
    pub process: Process,
    pub name: String,
    pub fabric_model: FabricModel,
    pub memory: Arc<Memory>,
    /// Which regions clients may access.
    pub exposed: RefCell<Vec<bool>>,
    /// Whether the server has been restarted, and the new process has shut out this one's clients.
    pub is_superseded: Cell<bool>,
    /// The link that last paused between two fragments. It may continue between two of the server's own memory
    /// accesses.
    paused: Cell<Option<usize>>,
    /// The offset and old value of a failed CAS. Some NICs write the old value back after a failed compare. Other
    /// verbs wait for that, but the CPU does not, so a store by the server in between is lost.
    write_back: Cell<Option<(u64, u64)>>,
    write_buffer: WriteBuffer,
}

/// The local buffer that a batch's verbs read and fill.
enum LocalBuffer {
    /// The client's own batch, which it gets back on completion.
    Borrowed(Batch),
    /// A copy of the buffer, made when the link closed and the batch was handed back with an error.
    Copied(Vec<u8>),
}

/// A batch that has been posted, and whose completion has not been delivered.
struct PostedBatch {
    ticket: u64,
    local: LocalBuffer,
    fragments_left: usize,
    has_begun: bool,
    /// Whether the NIC acknowledges its WRITEs before it places them in memory.
    is_placed_late: bool,
    /// When its completion reaches the client. It is set once every fragment has landed.
    completes_at: Option<Nanos>,
}

/// A ticket that the client has neither redeemed nor abandoned.
struct OpenTicket {
    ticket: u64,
    waker: Option<Waker>,
    completion: Option<Completion>,
}

pub struct QueuePair {
    index: usize,
    client: Process,
    host: Rc<HostState>,
    /// The regions that were exposed when the link was admitted. A verb outside them fails the run.
    reachable_regions: Vec<bool>,
    wire: Wire,
    batches: VecDeque<PostedBatch>,
    open_tickets: Vec<OpenTicket>,
    progress: Progress,
    /// When the next fragment is due to land.
    due: Option<Nanos>,
    /// Whether the client has finished the handshake.
    pub is_dialed: bool,
    is_closed: bool,
    is_fenced: bool,
    /// Whether the verbs that were in flight when the client closed or died have been cut short and delayed.
    is_tail_cut: bool,
}

thread_local! {
    pub static HOSTS: RefCell<Vec<Rc<HostState>>> = const { RefCell::new(Vec::new()) };
    static QUEUE_PAIRS: RefCell<Vec<QueuePair>> = const { RefCell::new(Vec::new()) };
}

pub fn clear() {
    drop((QUEUE_PAIRS.take(), HOSTS.take()));
}

pub fn with_queue_pair<T>(index: usize, act: impl FnOnce(&mut QueuePair) -> T) -> T {
    QUEUE_PAIRS.with_borrow_mut(|pairs| act(&mut pairs[index]))
}

/// The clients that have WRITEs on their way to `server`.
pub fn clients_writing_to(server: Process) -> Vec<Process> {
    let is_writing = |pair: &&QueuePair| {
        pair.host.process == server
            && pair.wire.0.iter().any(|fragment| matches!(fragment.verb, Verb::Write { .. }))
    };
    QUEUE_PAIRS.with_borrow(|pairs| pairs.iter().filter(is_writing).map(|pair| pair.client).collect())
}

/// Whether the latest link from `client` to `server` has closed.
pub fn has_lost_link(client: Process, server: Process) -> bool {
    QUEUE_PAIRS.with_borrow(|pairs| {
        let latest = pairs.iter().rfind(|pair| pair.client == client && pair.host.process == server);
        latest.is_some_and(|pair| pair.is_closed)
    })
}

impl HostState {
    pub fn new(
        process: Process,
        name: String,
        fabric_model: FabricModel,
        memory: Arc<Memory>,
        regions: usize,
    ) -> Self {
        let (exposed, is_superseded) = (RefCell::new(vec![false; regions]), Cell::new(false));
        Self {
            process,
            name,
            fabric_model,
            memory,
            exposed,
            is_superseded,
            paused: None.into(),
            write_back: None.into(),
            write_buffer: WriteBuffer::default(),
        }
    }

    pub fn admit(self: Rc<Self>, client: Process) -> usize {
        let reachable_regions = self.exposed.borrow().clone();
        QUEUE_PAIRS.with_borrow_mut(|pairs| {
            pairs.push(QueuePair {
                index: pairs.len(),
                client,
                host: self,
                reachable_regions,
                wire: Wire::default(),
                batches: VecDeque::new(),
                open_tickets: Vec::new(),
                progress: Progress::default(),
                due: None,
                is_dialed: false,
                is_closed: false,
                is_fenced: false,
                is_tail_cut: false,
            });
            pairs.len() - 1
        })
    }

    /// Sometimes lets the paused link continue, in the middle of the server's own work.
    pub fn interleave(&self) {
        if let Some(index) = self.paused.get().filter(|_| random::chance(0.3)) {
            self.paused.set(None);
            with_queue_pair(index, |pair| {
                pair.due.is_some_and(|due| due < clock::now() + 20 * MICRO).then(|| pair.advance())
            });
        }
    }

    fn finish_write_back(&self) {
        self.write_back.take().inspect(|&(offset, word)| self.memory.store(offset, word));
    }

    /// Takes in a WRITE of `link`, to be placed in memory later.
    fn buffer_write(self: &Rc<Self>, link: usize, client: Process, remote: u64, bytes: &[u8]) {
        if !self.write_buffer.has_writes_ahead_of(link) {
            let host = self.clone();
            executor::at(clock::now() + random::log_uniform(LATE_WRITE_MAX), move || host.place_writes(link));
        }
        self.write_buffer.push(link, client, remote, bytes);
    }

    /// Places the buffered WRITEs that are ahead of the next verb of `link`.
    fn place_writes(&self, link: usize) {
        if self.write_buffer.has_writes_ahead_of(link) {
            self.finish_write_back();
            self.write_buffer.place(link, &self.memory);
        }
    }

    fn execute(self: &Rc<Self>, link: usize, verb: Verb, local: &mut [u8]) {
        self.place_writes(link);
        self.finish_write_back();
        if let (Verb::CompareSwap { remote, expected, .. }, FabricModel::Verbs) = (verb, self.fabric_model)
            && let old = self.memory.load(remote)
            && old != expected
        {
            let host = self.clone();
            self.write_back.set(Some((remote, old)));
            executor::at(clock::now() + random::log_uniform(400 * MICRO), move || host.finish_write_back());
        }
        self.memory.execute(verb, local);
    }
}

impl QueuePair {
    fn is_shm(&self) -> bool {
        self.host.fabric_model == FabricModel::Shm
    }

    /// Whether the client's verbs can no longer reach the server's live memory.
    fn is_shut_out(&self) -> bool {
        let server = self.host.process;
        let is_gone = if self.is_shm() { server.has_lost_power() } else { !server.is_alive() };
        self.is_fenced || is_gone || self.host.is_superseded.get()
    }

    pub fn post(&mut self, batch: Batch) -> Posted {
        if let Err(fault) = batch.check(|region| self.reachable_regions.get(region) == Some(&true)) {
            recorder::fail(format!("{fault}: {batch:?}"));
            self.close();
        }
        if self.is_closed() || !self.client.is_alive() {
            let result = Err(LinkError { cause: "the link is closed".into(), maybe_applied: false });
            return Posted::Done(Completion { batch, result });
        }
        let (ticket, queued) = (self.progress.posted, self.wire.0.len());
        let is_direct = self.is_shm() && self.batches.is_empty() && random::chance(0.5);
        let arrives = clock::now() + if is_direct { 0 } else { delay(3 * MICRO) };
        let arrives = self.wire.0.back().map_or(arrives, |last| last.arrives.max(arrives));
        batch.verbs().iter().for_each(|&verb| self.wire.push(ticket, verb, arrives));
        let fragments_left = self.wire.0.len() - queued;
        // A READ or atomic in the batch would push the WRITEs before it into memory at once.
        let ends_in_write = matches!(batch.verbs().last(), Some(Verb::Write { .. }));
        let is_placed_late =
            ends_in_write && !self.is_shm() && random::chance(FaultRates::current().late_write);
        self.batches.push_back(PostedBatch {
            ticket,
            local: LocalBuffer::Borrowed(batch),
            fragments_left,
            has_begun: false,
            is_placed_late,
            completes_at: None,
        });
        self.open_tickets.push(OpenTicket { ticket, waker: None, completion: None });
        self.progress.posted += 1;
        if fragments_left == 0 {
            self.send_completion(self.batches.len() - 1);
        } else if is_direct {
            self.advance();
        } else if self.due.is_none() {
            self.advance_at(arrives);
        }
        match self.client.is_alive().then(|| self.take_completion(ticket)).flatten() {
            Some(completion) => Posted::Done(completion),
            None => Posted::Pending(Ticket(ticket)),
        }
    }

    pub fn poll(&mut self, ticket: u64, waker: &Waker) -> Poll<Completion> {
        let open = self.open_tickets.iter_mut().find(|open| open.ticket == ticket);
        open.expect("a ticket is spent once").waker = Some(waker.clone());
        self.take_completion(ticket).map_or(Poll::Pending, Poll::Ready)
    }

    pub fn abandon(&mut self, ticket: u64) {
        self.open_tickets.retain(|open| open.ticket != ticket);
    }

    fn take_completion(&mut self, ticket: u64) -> Option<Completion> {
        let index =
            self.open_tickets.iter().position(|open| open.ticket == ticket && open.completion.is_some())?;
        self.open_tickets.swap_remove(index).completion
    }

    pub fn progress(&mut self) -> Progress {
        if self.is_shm() && (self.is_shut_out() || !self.host.process.is_alive()) {
            self.close();
        }
        self.progress
    }

    pub fn is_closed(&mut self) -> bool {
        if self.is_shm() && self.is_shut_out() {
            self.close();
        }
        self.is_closed
    }

    /// Fails every outstanding batch at the client's end. Verbs that are already on the wire may still land.
    pub fn close(&mut self) {
        if std::mem::replace(&mut self.is_closed, true) || !self.client.is_alive() {
            return;
        }
        trace!(self.client, "closes its link to {}", self.host.process);
        for index in 0..self.batches.len() {
            let PostedBatch { ticket, local, .. } = &mut self.batches[index];
            let (ticket, LocalBuffer::Borrowed(batch)) = (*ticket, &*local) else { continue };
            let end = batch.verbs().iter().map(Verb::span).map(|(_, local, len)| local + len).max();
            let sent = LocalBuffer::Copied(batch.bytes()[..end.unwrap_or(0)].to_vec());
            if let LocalBuffer::Borrowed(batch) = std::mem::replace(local, sent) {
                let result = Err(LinkError { cause: "the link has failed".into(), maybe_applied: true });
                self.complete(ticket, Completion { batch, result });
            }
        }
    }

    fn complete(&mut self, ticket: u64, completion: Completion) {
        self.progress.completed += 1;
        if let Some(open) = self.open_tickets.iter_mut().find(|open| open.ticket == ticket) {
            open.completion = Some(completion);
            open.waker.take().inspect(|waker| waker.wake_by_ref());
        }
    }

    pub fn try_fence(&mut self) -> bool {
        if !std::mem::replace(&mut self.is_fenced, true) {
            trace!(self.host.process, "fences {}", self.client);
        }
        // Destroying a queue pair returns only once the NIC has finished with what it acknowledged.
        self.host.place_writes(self.index);
        let has_released_memory =
            !self.client.is_alive() || !self.is_dialed || self.is_closed && self.wire.0.is_empty();
        !self.is_shm() || has_released_memory
    }

    /// Schedules the next call of [`Self::advance`].
    fn advance_at(&mut self, moment: Nanos) {
        let index = self.index;
        self.due = Some(moment);
        executor::at(moment, move || {
            with_queue_pair(index, |pair| _ = (pair.due == Some(moment)).then(|| pair.advance()))
        });
    }

    /// Lands fragments until one pauses or the wire is empty.
    fn advance(&mut self) {
        self.due = None;
        loop {
            if let Some(moment) = self.held_until() {
                return self.advance_at(moment);
            }
            let overtake = if self.is_shm() { 0.0 } else { FaultRates::current().overtake };
            let Some(fragment) = self.wire.pop(overtake) else { break };
            self.land(fragment);
            if fragment.pauses && !self.wire.0.is_empty() {
                self.host.paused.set(Some(self.index));
                return self.advance_at(clock::now() + delay(3 * MICRO));
            }
        }
        if let Some(next) = self.wire.0.front() {
            self.advance_at(next.arrives);
        }
    }

    /// Drops the fragments that will never land. If the others have to wait, returns until when.
    fn held_until(&mut self) -> Option<Nanos> {
        let ticket = self.wire.0.front()?.ticket;
        if self.is_shm() {
            let has_begun = self.batches.iter().any(|posted| posted.ticket == ticket && posted.has_begun);
            let frozen_until = self.client.frozen_until();
            if !self.client.is_alive() || frozen_until.is_none() && !has_begun && self.is_closed() {
                self.wire.0.clear();
            }
            return frozen_until;
        }
        let partition = partition_between(self.client, self.host.process, Plane::Verbs);
        if self.is_shut_out() {
            self.wire.0.clear();
            self.is_fenced = true;
            if random::chance(0.5) {
                self.close();
            }
        } else if partition.is_some_and(|partition| partition.breaks) {
            self.close();
        }
        if (self.is_closed || !self.client.is_alive()) && !std::mem::replace(&mut self.is_tail_cut, true) {
            self.wire.0.truncate(random::index(..=2 * self.wire.0.len()));
            return Some(clock::now() + random::log_uniform(FaultRates::current().stall_max));
        }
        partition.map(|partition| partition.until)
    }

    fn land(&mut self, Fragment { ticket, verb, .. }: Fragment) {
        let index = (ticket - self.batches[0].ticket) as usize;
        let posted = &mut self.batches[index];
        let local = match &mut posted.local {
            LocalBuffer::Borrowed(batch) => batch.bytes_mut(),
            LocalBuffer::Copied(bytes) => bytes,
        };
        match verb {
            Verb::Write { remote, local: start, len }
                if posted.is_placed_late || self.host.write_buffer.has_writes_ahead_of(self.index) =>
            {
                self.host.buffer_write(self.index, self.client, remote, &local[start..][..len]);
            }
            _ => self.host.execute(self.index, verb, local),
        }
        trace!(self.client, "  {} #{ticket} {}", self.host.process, describe(verb, local));
        (posted.has_begun, posted.fragments_left) = (true, posted.fragments_left - 1);
        if posted.fragments_left == 0 {
            self.send_completion(index);
        }
        if !matches!(verb, Verb::Read { .. }) {
            trigger::report_step(
                StepKind::Write,
                StepSite { actor: self.client, server: Some(self.host.process) },
            );
        }
    }

    fn send_completion(&mut self, posted: usize) {
        let (index, completes_at) =
            (self.index, clock::now() + if self.is_shm() { 0 } else { delay(3 * MICRO) });
        self.batches[posted].completes_at = Some(completes_at);
        if self.is_shm() {
            self.deliver();
        } else {
            executor::at(completes_at, move || with_queue_pair(index, Self::deliver));
        }
    }

    /// Completes batches in the order of their posting.
    fn deliver(&mut self) {
        let (index, partition) =
            (self.index, partition_between(self.client, self.host.process, Plane::Verbs));
        match partition.filter(|_| !self.is_shm()) {
            Some(Partition { breaks: true, .. }) => self.close(),
            Some(Partition { until, .. }) => {
                return executor::at(until, move || with_queue_pair(index, Self::deliver));
            }
            None => _ = self.is_closed(),
        }
        let has_returned = |posted: &mut PostedBatch| {
            posted.completes_at.is_some_and(|completes_at| completes_at <= clock::now())
        };
        while let Some(PostedBatch { ticket, local, .. }) = self.batches.pop_front_if(has_returned) {
            if let LocalBuffer::Borrowed(batch) = local {
                self.complete(ticket, Completion { batch, result: Ok(()) });
            }
        }
    }
}

/// A verb as a line of the trace.
fn describe(verb: Verb, local: &[u8]) -> String {
    let (remote, start, len) = verb.span();
    let word = farleaf_layout::word_at(local, start);
    match verb {
        Verb::Read { .. } => format!("READ  {remote:#x}+{len} {word:x}"),
        Verb::Write { .. } => format!("WRITE {remote:#x}+{len} {word:x}"),
        Verb::CompareSwap { new, .. } => format!("CAS   {remote:#x} to {new:x}, was {word:x}"),
        Verb::FetchAdd { add, .. } => format!("FAA   {remote:#x} by {add}, was {word:x}"),
    }
}
