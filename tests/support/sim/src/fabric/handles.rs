//! The fabric's traits, over the thread's tables.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use farleaf_fabric::{
    Attachment, Batch, BufferPool, Completion, Dialing, Fabric, FabricError, Host, Link, Memory, Posted,
    Progress, REGION_BYTES, Ticket,
};

use super::pair::{Manner, TARGETS, Target, with};
use crate::world::dice;
use crate::world::process::Process;

pub fn client(process: Process) -> Arc<dyn Fabric> {
    Arc::new(Client { process, buffers: BufferPool::unregistered() })
}

pub fn host(
    process: Process,
    manner: Manner,
    regions: usize,
    name: String,
) -> Result<Arc<dyn Host>, FabricError> {
    let memory = Arc::new(Memory::anonymous(regions as u64 * REGION_BYTES)?);
    let index = TARGETS.with_borrow_mut(|targets| {
        targets.iter().filter(|old| old.name == name).for_each(|old| old.is_superseded.set(true));
        targets.push(Rc::new(Target::new(process, name, manner, memory.clone(), regions)));
        targets.len() - 1
    });
    Ok(Arc::new(Server { index, memory }))
}

fn number(bytes: &[u8]) -> Result<u32, FabricError> {
    bytes.try_into().map(u32::from_le_bytes).map_err(|_| FabricError::new("the handshake is malformed"))
}

struct Client {
    process: Process,
    buffers: BufferPool,
}

impl Fabric for Client {
    fn buffers(&self) -> &BufferPool {
        &self.buffers
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        Ok(Box::new(self.process))
    }
}

impl Dialing for Process {
    fn offer(&self) -> Vec<u8> {
        self.0.to_le_bytes().to_vec()
    }

    fn finish(self: Box<Self>, answer: &[u8], _: &str) -> Result<Box<dyn Link>, FabricError> {
        let index = number(answer)? as usize;
        with(index, |pair| pair.is_dialed = true);
        Ok(Box::new(ClientEnd(index)))
    }
}

struct ClientEnd(usize);

impl Link for ClientEnd {
    fn post(&self, batch: Batch) -> Posted {
        with(self.0, |pair| pair.post(batch))
    }

    fn poll(&self, Ticket(ticket): Ticket, context: &mut Context<'_>) -> Poll<Completion> {
        with(self.0, |pair| pair.poll(ticket, context.waker()))
    }

    fn abandon(&self, Ticket(ticket): Ticket) {
        with(self.0, |pair| pair.abandon(ticket));
    }

    fn progress(&self) -> Progress {
        with(self.0, |pair| pair.progress())
    }

    fn close(&self) {
        with(self.0, |pair| pair.close());
    }

    fn is_closed(&self) -> bool {
        with(self.0, |pair| pair.is_closed())
    }
}

impl Drop for ClientEnd {
    fn drop(&mut self) {
        self.close();
    }
}

struct Server {
    index: usize,
    memory: Arc<Memory>,
}

impl Server {
    fn target(&self) -> Rc<Target> {
        TARGETS.with_borrow(|targets| targets[self.index].clone())
    }
}

impl Host for Server {
    fn memory(&self) -> &Memory {
        self.target().interleave();
        &self.memory
    }

    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError> {
        self.target().exposed.borrow_mut()[regions].fill(true);
        Ok(())
    }

    /// The contents become unspecified. Allocators start at the ends, so those are the parts to spoil.
    fn discard(&self, region: usize) {
        for offset in [0, REGION_BYTES - 4096] {
            self.memory.write(region as u64 * REGION_BYTES + offset, &[dice::pick(&[0, 0xa5]); 4096]);
        }
    }

    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError> {
        let index = self.target().admit(Process(number(offer)?));
        Ok((Box::new(ServerEnd(index, self.target().process)), (index as u32).to_le_bytes().to_vec()))
    }

    fn verbs_executed(&self) -> u64 {
        0
    }
}

struct ServerEnd(usize, Process);

impl Attachment for ServerEnd {
    fn try_fence(&mut self) -> bool {
        // A fence that has not taken hold yet lets verbs land.
        dice::chance(0.7) && with(self.0, |pair| pair.try_fence())
    }
}

impl Drop for ServerEnd {
    fn drop(&mut self) {
        if self.1.is_alive() {
            with(self.0, |pair| pair.try_fence());
        }
    }
}
