//! The clients' log rings, and the order in which their records enter the server's log.
//!
//! Each client WRITEs its records into a ring of its own, and the server finds them by polling. A record is
//! *complete* once its checksum is valid. For each node that it changes, a record names the previous record that
//! changed the node, which may be in another ring. It is drained only after those. So changes to one node are logged
//! in the order in which they happened, and every prefix of the log gives a valid tree.
//!
//! This cannot deadlock. A client's record is complete before it releases its lock, so the records that a complete
//! record follows are older and complete too.

use farleaf_common::Mark;
use farleaf_fabric::Memory;
use farleaf_layout::{
    ClientSlot, FrontierRow, Op, Ops, RECORD_HEADER_BYTES, ServerMap, Stamp, open_record, record_bytes,
};

#[derive(Clone, Copy, Debug)]
struct Writer {
    /// Seeds the checksums of this session's records.
    nonce: u64,
    pid: u32,
    is_local_pid: bool,
    /// Where its last drained record starts.
    last: u64,
}

#[derive(Clone, Copy, Debug)]
struct Ring {
    writer: Option<Writer>,
    /// Where the next record starts. It is past `drained` only once a record has been discarded.
    next: u64,
    /// Records before this position have been taken.
    drained: u64,
    /// Records before this position are durable.
    frontier: u64,
}

#[derive(Debug)]
pub struct Rings {
    map: ServerMap,
    /// The position at which all rings start in this run of the server. It is past every recovered stamp, so
    /// those all count as durable.
    floor: u64,
    /// The client slots that have been used in this run.
    rings: Vec<Ring>,
    scratch: Vec<u8>,
}

/// What the caller of [`Rings::drain`] did with a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    /// The ring's frontier may pass it.
    Taken,
    /// The ring's frontier must stay before it. The ring's next writer starts where this record did.
    Discarded,
}

/// How far each ring had been drained at some moment.
#[derive(Debug)]
pub struct DrainedPositions(Vec<u64>);

impl DrainedPositions {
    /// A position that no drained record of any ring is past.
    pub fn end(&self) -> u64 {
        self.0.iter().copied().max().unwrap_or(0)
    }
}

impl Rings {
    pub fn new(map: ServerMap, floor: u64) -> Self {
        Self { map, floor, rings: Vec::new(), scratch: Vec::new() }
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn writers(&self) -> usize {
        self.rings.iter().filter(|ring| ring.writer.is_some()).count()
    }

    /// Gives a new writer the lowest free client slot, and the position of its first record.
    pub fn assign_slot(&mut self, memory: &Memory, nonce: u64, pid: u32) -> Option<(ClientSlot, u64)> {
        let index = self.rings.iter().position(|ring| ring.writer.is_none()).unwrap_or(self.rings.len());
        if index == usize::from(self.map.client_slots) {
            return None;
        }
        if index == self.rings.len() {
            self.rings.push(Ring {
                writer: None,
                next: self.floor,
                drained: self.floor,
                frontier: self.floor,
            });
        }
        let (client_slot, position) = (ClientSlot(index as u16), self.rings[index].drained);
        self.rings[index].writer = Some(Writer { nonce, pid, is_local_pid: false, last: position });
        self.write_row(memory, client_slot);
        Some((client_slot, position))
    }

    /// Replaces the process id that a writer has for itself with the one that it has in this server's pid namespace.
    pub fn set_local_pid(&mut self, memory: &Memory, client_slot: ClientSlot, pid: u32) {
        if let Some(writer) = &mut self.rings[client_slot.index()].writer {
            (writer.pid, writer.is_local_pid) = (pid, true);
            self.write_row(memory, client_slot);
        }
    }

    /// Frees the client slot of a fenced writer, unless it has a complete record that is not drained yet.
    pub fn try_free_slot(&mut self, memory: &Memory, client_slot: ClientSlot) -> bool {
        let mut record = Vec::new();
        let is_empty = !self.read(memory, client_slot, self.rings[client_slot.index()].next, &mut record);
        if is_empty {
            let ring = &mut self.rings[client_slot.index()];
            (ring.writer, ring.next) = (None, ring.drained);
        }
        is_empty
    }

    /// The process id of the client that has this slot.
    pub fn pid(&self, client_slot: ClientSlot) -> u32 {
        self.rings[client_slot.index()].writer.map_or(0, |writer| writer.pid)
    }

    pub fn frontier(&self, client_slot: ClientSlot) -> u64 {
        self.rings[client_slot.index()].frontier
    }

    /// Hands `take` the operations of every complete record, each after the records that it follows.
    pub fn drain(
        &mut self,
        memory: &Memory,
        mut take: impl FnMut(ClientSlot, &[u8]) -> Disposition,
    ) -> DrainedPositions {
        let mut record = std::mem::take(&mut self.scratch);
        // A record that has to wait for one in a later ring needs another pass. Both loops end, because
        // clients can write only one ring of records before their frontiers move.
        loop {
            let (mut took, mut held_back) = (false, false);
            for client_slot in (0..self.rings.len() as u16).map(ClientSlot) {
                while self.read(memory, client_slot, self.rings[client_slot.index()].next, &mut record) {
                    if !self.is_ready(&record[RECORD_HEADER_BYTES..]) {
                        Mark::HeldBackRecord.hit();
                        held_back = true;
                        break;
                    }
                    let disposition = take(client_slot, &record[RECORD_HEADER_BYTES..]);
                    let ring = &mut self.rings[client_slot.index()];
                    ring.writer = ring.writer.map(|writer| Writer { last: ring.next, ..writer });
                    ring.next += record.len() as u64;
                    if disposition == Disposition::Taken {
                        ring.drained = ring.next;
                    }
                    took = true;
                }
            }
            if !(took && held_back) {
                break;
            }
        }
        self.scratch = record;
        DrainedPositions(self.rings.iter().map(|ring| ring.drained).collect())
    }

    /// Moves the frontiers up to `drained`. That tells clients that those records are durable, and that their
    /// space in the rings is free.
    pub fn publish(&mut self, memory: &Memory, drained: &DrainedPositions) {
        for (index, &frontier) in drained.0.iter().enumerate() {
            if std::mem::replace(&mut self.rings[index].frontier, frontier) != frontier {
                self.write_row(memory, ClientSlot(index as u16));
            }
        }
    }

    /// The operations of a fenced writer's last complete record. Only that one can be half applied,
    /// since a writer's WRITEs land in order.
    pub fn last_record(&self, memory: &Memory, client_slot: ClientSlot) -> Vec<u8> {
        let ring = &self.rings[client_slot.index()];
        let (mut last, mut record) = (Vec::new(), Vec::new());
        let mut position = ring.writer.map_or(ring.next, |writer| writer.last);
        // The last drained record may have been overwritten by later ones.
        if !self.read(memory, client_slot, position, &mut record) {
            position = ring.next;
        }
        while self.read(memory, client_slot, position, &mut record) {
            position += record.len() as u64;
            last = record.split_off(RECORD_HEADER_BYTES);
        }
        last
    }

    /// Copies the record at `position` into `record`, if it is complete.
    fn read(&self, memory: &Memory, client_slot: ClientSlot, position: u64, record: &mut Vec<u8>) -> bool {
        let Some(writer) = self.rings[client_slot.index()].writer else { return false };
        let copy = |into: &mut [u8]| {
            for (offset, part) in self.map.ring_parts(client_slot, position, into.len()) {
                if !part.is_empty() {
                    memory.read(offset, &mut into[part]);
                }
            }
        };
        let mut header = [0; RECORD_HEADER_BYTES];
        copy(&mut header);
        let Some(len) = record_bytes(&header, self.map.ring_bytes as usize / 2) else { return false };
        record.resize(len, 0);
        copy(record);
        open_record(record, Stamp::new(client_slot, position), writer.nonce).is_some()
    }

    /// Whether all the records that this one follows have been drained.
    fn is_ready(&self, ops: &[u8]) -> bool {
        Ops::new(ops, self.map.data_bytes()).all(|op| match op {
            Ok(Op::Locked { follows, .. }) => self
                .rings
                .get(follows.client_slot().index())
                .is_none_or(|ring| follows.position() < ring.next),
            _ => true,
        })
    }

    fn write_row(&self, memory: &Memory, client_slot: ClientSlot) {
        let is_local_pid = self.rings[client_slot.index()].writer.is_some_and(|writer| writer.is_local_pid);
        let row =
            FrontierRow { frontier: self.frontier(client_slot), pid: self.pid(client_slot), is_local_pid };
        memory.write(self.map.frontier_row(client_slot), &row.to_bytes());
    }
}
