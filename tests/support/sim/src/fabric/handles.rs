//! Implements the traits of `farleaf_fabric` for the simulator. Each handle is an index into the thread's tables
//! of hosts and queue pairs. The handshake carries only the client's process number and the queue pair's index.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use farleaf_fabric::{
    Attachment, Batch, BufferPool, Completion, Dialing, Fabric, FabricError, Host, Link, Memory, Posted,
    Progress, REGION_BYTES, Ticket,
};

use super::queue_pair::{FabricModel, HOSTS, HostState, with_queue_pair};
use crate::world::process::Process;
use crate::world::random;

/// The fabric of a client process.
pub fn client(process: Process) -> Arc<dyn Fabric> {
    Arc::new(Client { process, buffers: BufferPool::unregistered() })
}

/// The memory of a server process. It shuts out the clients of any earlier process of the same `name`.
pub fn host(
    process: Process,
    fabric_model: FabricModel,
    regions: usize,
    name: String,
) -> Result<Arc<dyn Host>, FabricError> {
    let memory = Arc::new(Memory::anonymous(regions as u64 * REGION_BYTES)?);
    let index = HOSTS.with_borrow_mut(|hosts| {
        hosts.iter().filter(|old| old.name == name).for_each(|old| old.is_superseded.set(true));
        hosts.push(Rc::new(HostState::new(process, name, fabric_model, memory.clone(), regions)));
        hosts.len() - 1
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
        with_queue_pair(index, |pair| pair.is_dialed = true);
        Ok(Box::new(ClientEnd(index)))
    }
}

struct ClientEnd(usize);

impl Link for ClientEnd {
    fn post(&self, batch: Batch) -> Posted {
        with_queue_pair(self.0, |pair| pair.post(batch))
    }

    fn poll(&self, Ticket(ticket): Ticket, context: &mut Context<'_>) -> Poll<Completion> {
        with_queue_pair(self.0, |pair| pair.poll(ticket, context.waker()))
    }

    fn abandon(&self, Ticket(ticket): Ticket) {
        with_queue_pair(self.0, |pair| pair.abandon(ticket));
    }

    fn progress(&self) -> Progress {
        with_queue_pair(self.0, |pair| pair.progress())
    }

    fn close(&self) {
        with_queue_pair(self.0, |pair| pair.close());
    }

    fn is_closed(&self) -> bool {
        with_queue_pair(self.0, |pair| pair.is_closed())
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
    fn host(&self) -> Rc<HostState> {
        HOSTS.with_borrow(|hosts| hosts[self.index].clone())
    }
}

impl Host for Server {
    fn memory(&self) -> &Memory {
        // The server calls this before each access to its memory, so here verbs can land between two accesses.
        self.host().interleave();
        &self.memory
    }

    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError> {
        self.host().exposed.borrow_mut()[regions].fill(true);
        Ok(())
    }

    /// A discarded region has unspecified contents. Filling all 16 MiB would be slow, so this overwrites only its
    /// two ends, where allocation starts.
    fn discard(&self, region: usize) {
        for offset in [0, REGION_BYTES - 4096] {
            self.memory.write(region as u64 * REGION_BYTES + offset, &[random::pick(&[0, 0xa5]); 4096]);
        }
    }

    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError> {
        let index = self.host().admit(Process(number(offer)?));
        Ok((Box::new(ServerEnd(index, self.host().process)), (index as u32).to_le_bytes().to_vec()))
    }

    fn verbs_executed(&self) -> u64 {
        0
    }
}

struct ServerEnd(usize, Process);

impl Attachment for ServerEnd {
    fn try_fence(&mut self) -> bool {
        // A real fence can take several tries, and the client's verbs keep landing meanwhile.
        random::chance(0.7) && with_queue_pair(self.0, |pair| pair.try_fence())
    }
}

impl Drop for ServerEnd {
    fn drop(&mut self) {
        if self.1.is_alive() {
            with_queue_pair(self.0, |pair| pair.try_fence());
        }
    }
}
