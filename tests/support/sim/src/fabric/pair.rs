//! Both ends of one link, and the wire between them.
//!
//! The ends have their own fates. A client that closes its link or dies does not stop what it has sent:
//! that may land at any time until the server has fenced it. A fenced link need never report an error.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};

use farleaf_fabric::{Batch, Completion, LinkError, Memory, Posted, Progress, Ticket, Verb};

use super::nic::WriteBuffer;
use super::wire::{Piece, Wire};
use crate::world::clock::{self, MICRO, MILLI, Nanos};
use crate::world::notes::{self, trace};
use crate::world::process::{Cut, Plane, Process, cut_between};
use crate::world::tripwire::{self, Point, Scene};
use crate::world::weather::{Weather, delay};
use crate::world::{dice, executor};

/// The longest that an acknowledged WRITE stays out of memory. It is longer than a flush takes.
const LATE_WRITE_MAX: Nanos = 2 * MILLI;

/// Which real fabric to behave like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// A NIC runs the verbs, whatever the CPUs do. The server can fence a client at once.
    Verbs,
    /// The client's own thread runs them, and freezes with it. It is fenced only once it has let go, and its
    /// mapping works on after the server is killed.
    Shm,
}

/// One run of a memory server, as the fabric knows it.
pub struct Target {
    pub process: Process,
    pub name: String,
    pub manner: Manner,
    pub memory: Arc<Memory>,
    pub exposed: RefCell<Vec<bool>>,
    pub is_superseded: Cell<bool>,
    /// The link that paused last, which may go on between two of the server's own accesses.
    paused: Cell<Option<usize>>,
    /// A failed CAS that has yet to write the old word back. Verbs wait for it; the CPU does not.
    write_back: Cell<Option<(u64, u64)>>,
    write_buffer: WriteBuffer,
}

enum Local {
    Lent(Batch),
    /// The bytes as they were when the client gave the batch up.
    Sent(Vec<u8>),
}

struct Flight {
    ticket: u64,
    local: Local,
    pieces_left: usize,
    has_begun: bool,
    /// Whether the NIC acknowledges its WRITEs before it places them in memory.
    is_placed_late: bool,
    /// When its completion reaches the client, once every piece has landed.
    returns: Option<Nanos>,
}

/// A batch that the client has not taken back.
struct Claim {
    ticket: u64,
    waker: Option<Waker>,
    completion: Option<Completion>,
}

pub struct Pair {
    index: usize,
    client: Process,
    target: Rc<Target>,
    reach: Vec<bool>,
    wire: Wire,
    flights: VecDeque<Flight>,
    claims: Vec<Claim>,
    progress: Progress,
    /// When the wire next moves.
    due: Option<Nanos>,
    pub is_dialed: bool,
    is_closed: bool,
    is_fenced: bool,
    is_orphaned: bool,
}

thread_local! {
    pub static TARGETS: RefCell<Vec<Rc<Target>>> = const { RefCell::new(Vec::new()) };
    static PAIRS: RefCell<Vec<Pair>> = const { RefCell::new(Vec::new()) };
}

pub fn clear() {
    drop((PAIRS.take(), TARGETS.take()));
}

pub fn with<T>(index: usize, act: impl FnOnce(&mut Pair) -> T) -> T {
    PAIRS.with_borrow_mut(|pairs| act(&mut pairs[index]))
}

/// The clients that have WRITEs on their way to `server`.
pub fn clients_writing_to(server: Process) -> Vec<Process> {
    let is_writing = |pair: &&Pair| {
        pair.target.process == server
            && pair.wire.0.iter().any(|piece| matches!(piece.verb, Verb::Write { .. }))
    };
    PAIRS.with_borrow(|pairs| pairs.iter().filter(is_writing).map(|pair| pair.client).collect())
}

/// Whether the latest link from `client` to `server` has closed.
pub fn has_lost_link(client: Process, server: Process) -> bool {
    PAIRS.with_borrow(|pairs| {
        let latest = pairs.iter().rfind(|pair| pair.client == client && pair.target.process == server);
        latest.is_some_and(|pair| pair.is_closed)
    })
}

impl Target {
    pub fn new(process: Process, name: String, manner: Manner, memory: Arc<Memory>, regions: usize) -> Self {
        let (exposed, is_superseded) = (RefCell::new(vec![false; regions]), Cell::new(false));
        Self {
            process,
            name,
            manner,
            memory,
            exposed,
            is_superseded,
            paused: None.into(),
            write_back: None.into(),
            write_buffer: WriteBuffer::default(),
        }
    }

    pub fn admit(self: Rc<Self>, client: Process) -> usize {
        let reach = self.exposed.borrow().clone();
        PAIRS.with_borrow_mut(|pairs| {
            pairs.push(Pair {
                index: pairs.len(),
                client,
                target: self,
                reach,
                wire: Wire::default(),
                flights: VecDeque::new(),
                claims: Vec::new(),
                progress: Progress::default(),
                due: None,
                is_dialed: false,
                is_closed: false,
                is_fenced: false,
                is_orphaned: false,
            });
            pairs.len() - 1
        })
    }

    /// Lets verbs land while the server's CPU is at work.
    pub fn interleave(&self) {
        if let Some(index) = self.paused.get().filter(|_| dice::chance(0.3)) {
            self.paused.set(None);
            with(index, |pair| {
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
            let target = self.clone();
            executor::at(clock::now() + dice::spread(LATE_WRITE_MAX), move || target.place_writes(link));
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
        if let (Verb::CompareSwap { remote, expected, .. }, Manner::Verbs) = (verb, self.manner)
            && let old = self.memory.load(remote)
            && old != expected
        {
            let target = self.clone();
            self.write_back.set(Some((remote, old)));
            executor::at(clock::now() + dice::spread(400 * MICRO), move || target.finish_write_back());
        }
        self.memory.execute(verb, local);
    }
}

impl Pair {
    fn is_shm(&self) -> bool {
        self.target.manner == Manner::Shm
    }

    fn is_shut_out(&self) -> bool {
        let server = self.target.process;
        let is_gone = if self.is_shm() { server.has_lost_power() } else { !server.is_alive() };
        self.is_fenced || is_gone || self.target.is_superseded.get()
    }

    pub fn post(&mut self, batch: Batch) -> Posted {
        if let Err(fault) = batch.check(|region| self.reach.get(region) == Some(&true)) {
            notes::fail(format!("{fault}: {batch:?}"));
            self.close();
        }
        if self.is_closed() || !self.client.is_alive() {
            let result = Err(LinkError { cause: "the link is closed".into(), maybe_applied: false });
            return Posted::Done(Completion { batch, result });
        }
        let (ticket, queued) = (self.progress.posted, self.wire.0.len());
        let is_direct = self.is_shm() && self.flights.is_empty() && dice::chance(0.5);
        let arrives = clock::now() + if is_direct { 0 } else { delay(3 * MICRO) };
        let arrives = self.wire.0.back().map_or(arrives, |last| last.arrives.max(arrives));
        batch.verbs().iter().for_each(|&verb| self.wire.push(ticket, verb, arrives));
        let pieces_left = self.wire.0.len() - queued;
        // A READ or atomic in the batch would push the WRITEs before it into memory at once.
        let ends_in_write = matches!(batch.verbs().last(), Some(Verb::Write { .. }));
        let is_placed_late = ends_in_write && !self.is_shm() && dice::chance(Weather::now().late_write);
        self.flights.push_back(Flight {
            ticket,
            local: Local::Lent(batch),
            pieces_left,
            has_begun: false,
            is_placed_late,
            returns: None,
        });
        self.claims.push(Claim { ticket, waker: None, completion: None });
        self.progress.posted += 1;
        if pieces_left == 0 {
            self.send_completion(self.flights.len() - 1);
        } else if is_direct {
            self.advance();
        } else if self.due.is_none() {
            self.move_at(arrives);
        }
        match self.client.is_alive().then(|| self.take_completion(ticket)).flatten() {
            Some(completion) => Posted::Done(completion),
            None => Posted::Pending(Ticket(ticket)),
        }
    }

    pub fn poll(&mut self, ticket: u64, waker: &Waker) -> Poll<Completion> {
        let claim = self.claims.iter_mut().find(|claim| claim.ticket == ticket);
        claim.expect("a ticket is spent once").waker = Some(waker.clone());
        self.take_completion(ticket).map_or(Poll::Pending, Poll::Ready)
    }

    pub fn abandon(&mut self, ticket: u64) {
        self.claims.retain(|claim| claim.ticket != ticket);
    }

    fn take_completion(&mut self, ticket: u64) -> Option<Completion> {
        let index =
            self.claims.iter().position(|claim| claim.ticket == ticket && claim.completion.is_some())?;
        self.claims.swap_remove(index).completion
    }

    pub fn progress(&mut self) -> Progress {
        if self.is_shm() && (self.is_shut_out() || !self.target.process.is_alive()) {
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

    /// Fails every batch at the client's end. The wire keeps what it has.
    pub fn close(&mut self) {
        if std::mem::replace(&mut self.is_closed, true) || !self.client.is_alive() {
            return;
        }
        trace!(self.client, "closes its link to {}", self.target.process);
        for index in 0..self.flights.len() {
            let Flight { ticket, local, .. } = &mut self.flights[index];
            let (ticket, Local::Lent(batch)) = (*ticket, &*local) else { continue };
            let end = batch.verbs().iter().map(Verb::span).map(|(_, local, len)| local + len).max();
            let sent = Local::Sent(batch.bytes()[..end.unwrap_or(0)].to_vec());
            if let Local::Lent(batch) = std::mem::replace(local, sent) {
                let result = Err(LinkError { cause: "the link has failed".into(), maybe_applied: true });
                self.complete(ticket, Completion { batch, result });
            }
        }
    }

    fn complete(&mut self, ticket: u64, completion: Completion) {
        self.progress.completed += 1;
        if let Some(claim) = self.claims.iter_mut().find(|claim| claim.ticket == ticket) {
            claim.completion = Some(completion);
            claim.waker.take().inspect(|waker| waker.wake_by_ref());
        }
    }

    pub fn try_fence(&mut self) -> bool {
        if !std::mem::replace(&mut self.is_fenced, true) {
            trace!(self.target.process, "fences {}", self.client);
        }
        // Destroying a queue pair returns only once the NIC has finished with what it acknowledged.
        self.target.place_writes(self.index);
        let has_let_go =
            !self.client.is_alive() || !self.is_dialed || self.is_closed && self.wire.0.is_empty();
        !self.is_shm() || has_let_go
    }

    fn move_at(&mut self, moment: Nanos) {
        let index = self.index;
        self.due = Some(moment);
        executor::at(moment, move || {
            with(index, |pair| _ = (pair.due == Some(moment)).then(|| pair.advance()))
        });
    }

    /// Lands pieces until one pauses.
    fn advance(&mut self) {
        self.due = None;
        loop {
            if let Some(moment) = self.held_until() {
                return self.move_at(moment);
            }
            let overtake = if self.is_shm() { 0.0 } else { Weather::now().overtake };
            let Some(piece) = self.wire.pop(overtake) else { break };
            self.land(piece);
            if piece.pauses && !self.wire.0.is_empty() {
                self.target.paused.set(Some(self.index));
                return self.move_at(clock::now() + delay(3 * MICRO));
            }
        }
        if let Some(next) = self.wire.0.front() {
            self.move_at(next.arrives);
        }
    }

    /// Takes off the wire what will never land, and says until when the rest must wait.
    fn held_until(&mut self) -> Option<Nanos> {
        let ticket = self.wire.0.front()?.ticket;
        if self.is_shm() {
            let has_begun = self.flights.iter().any(|flight| flight.ticket == ticket && flight.has_begun);
            let frozen_until = self.client.frozen_until();
            if !self.client.is_alive() || frozen_until.is_none() && !has_begun && self.is_closed() {
                self.wire.0.clear();
            }
            return frozen_until;
        }
        let cut = cut_between(self.client, self.target.process, Plane::Verbs);
        if self.is_shut_out() {
            self.wire.0.clear();
            self.is_fenced = true;
            if dice::chance(0.5) {
                self.close();
            }
        } else if cut.is_some_and(|cut| cut.breaks) {
            self.close();
        }
        if (self.is_closed || !self.client.is_alive()) && !std::mem::replace(&mut self.is_orphaned, true) {
            self.wire.0.truncate(dice::index(..=2 * self.wire.0.len()));
            return Some(clock::now() + dice::spread(Weather::now().stall_max));
        }
        cut.map(|cut| cut.until)
    }

    fn land(&mut self, Piece { ticket, verb, .. }: Piece) {
        let index = (ticket - self.flights[0].ticket) as usize;
        let flight = &mut self.flights[index];
        let local = match &mut flight.local {
            Local::Lent(batch) => batch.bytes_mut(),
            Local::Sent(bytes) => bytes,
        };
        match verb {
            Verb::Write { remote, local: start, len }
                if flight.is_placed_late || self.target.write_buffer.has_writes_ahead_of(self.index) =>
            {
                self.target.buffer_write(self.index, self.client, remote, &local[start..][..len]);
            }
            _ => self.target.execute(self.index, verb, local),
        }
        trace!(self.client, "  {} #{ticket} {}", self.target.process, describe(verb, local));
        (flight.has_begun, flight.pieces_left) = (true, flight.pieces_left - 1);
        if flight.pieces_left == 0 {
            self.send_completion(index);
        }
        if !matches!(verb, Verb::Read { .. }) {
            tripwire::pass(Point::Write, Scene { actor: self.client, server: Some(self.target.process) });
        }
    }

    fn send_completion(&mut self, flight: usize) {
        let (index, returns) = (self.index, clock::now() + if self.is_shm() { 0 } else { delay(3 * MICRO) });
        self.flights[flight].returns = Some(returns);
        if self.is_shm() {
            self.deliver();
        } else {
            executor::at(returns, move || with(index, Self::deliver));
        }
    }

    /// Completes batches in the order of their posting.
    fn deliver(&mut self) {
        let (index, cut) = (self.index, cut_between(self.client, self.target.process, Plane::Verbs));
        match cut.filter(|_| !self.is_shm()) {
            Some(Cut { breaks: true, .. }) => self.close(),
            Some(Cut { until, .. }) => return executor::at(until, move || with(index, Self::deliver)),
            None => _ = self.is_closed(),
        }
        let has_returned =
            |flight: &mut Flight| flight.returns.is_some_and(|returns| returns <= clock::now());
        while let Some(Flight { ticket, local, .. }) = self.flights.pop_front_if(has_returned) {
            if let Local::Lent(batch) = local {
                self.complete(ticket, Completion { batch, result: Ok(()) });
            }
        }
    }
}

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
