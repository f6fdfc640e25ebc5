//! The WRITEs that a server's NIC has acknowledged and has not yet placed in memory.
//!
//! An RDMA NIC acknowledges a WRITE when it has received it, so the client can have the completion while the
//! server's CPU still reads the old bytes. Such a WRITE reaches memory after a delay, or sooner if a later READ
//! or atomic on its link pushes it there. The WRITEs of one link stay in order.

use std::cell::RefCell;

use farleaf_fabric::Memory;

use crate::world::fault_rates::FaultRates;
use crate::world::process::Process;
use crate::world::recorder::trace;

struct BufferedWrite {
    /// The index of the link that sent it.
    link: usize,
    client: Process,
    remote: u64,
    bytes: Vec<u8>,
}

impl BufferedWrite {
    /// Whether the next verb of `link` has to stay behind this WRITE.
    fn is_ahead_of(&self, link: usize) -> bool {
        self.link == link || FaultRates::current().links_share_write_order
    }
}

/// The buffered WRITEs of one server, oldest first.
#[derive(Default)]
pub struct WriteBuffer(RefCell<Vec<BufferedWrite>>);

impl WriteBuffer {
    pub fn push(&self, link: usize, client: Process, remote: u64, bytes: &[u8]) {
        self.0.borrow_mut().push(BufferedWrite { link, client, remote, bytes: bytes.to_vec() });
    }

    pub fn has_writes_ahead_of(&self, link: usize) -> bool {
        self.0.borrow().iter().any(|write| write.is_ahead_of(link))
    }

    /// Places in `memory` every WRITE that the next verb of `link` has to stay behind.
    pub fn place(&self, link: usize, memory: &Memory) {
        for write in self.0.borrow_mut().extract_if(.., |write| write.is_ahead_of(link)) {
            trace!(write.client, "  its WRITE {:#x}+{} reaches memory", write.remote, write.bytes.len());
            memory.write(write.remote, &write.bytes);
        }
    }
}
