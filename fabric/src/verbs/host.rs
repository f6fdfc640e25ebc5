//! Registers regions, and admits and fences `verbs` clients.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use sideway::ibverbs::AccessFlags;
use sideway::ibverbs::completion::BasicCompletionQueue;
use sideway::ibverbs::memory_region::MemoryRegion;
use sideway::ibverbs::queue_pair::BasicQueuePair;

use super::device::Device;
use super::queue_pair::Unconnected;
use super::{Answer, RemoteMemory};
use crate::{
    Attachment, FabricError, FabricKind, Host, HostOptions, Memory, REGION_BYTES, handshake, regions,
};

const REMOTE_ACCESS: AccessFlags =
    AccessFlags::RemoteRead.or(AccessFlags::RemoteWrite).or(AccessFlags::RemoteAtomic);

pub(crate) fn host(options: &HostOptions) -> Result<Arc<dyn Host>, FabricError> {
    let memory = Memory::anonymous(regions::memory_bytes(options.regions)?)?.prefer_huge_pages();
    let device = Device::open(&options.verbs)?;
    let unused = device
        .context
        .create_cq_builder()
        .setup_cqe(1)
        .build()
        .map_err(|error| device.queue_failure(error))?;
    Ok(Arc::new(VerbsHost { pinned: Mutex::new(vec![None; options.regions]), memory, unused, device }))
}

struct VerbsHost {
    /// Dropped before `memory`. With the keys gone, every later verb of every client fails.
    pinned: Mutex<Vec<Option<Arc<MemoryRegion>>>>,
    memory: Memory,
    /// A queue pair must have a completion queue, though this end never posts.
    unused: Arc<BasicCompletionQueue>,
    device: Arc<Device>,
}

impl Host for VerbsHost {
    fn memory(&self) -> &Memory {
        &self.memory
    }

    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError> {
        let mut pinned = self.pinned.lock();
        let mut unpinned = pinned.iter().filter(|place| place.is_none()).count() as u64;
        let places = regions::select(&mut pinned, regions.clone())?;
        for (region, place) in regions.zip(places).filter(|(_, place)| place.is_none()) {
            let len = REGION_BYTES as usize;
            let start = self.memory.start().wrapping_add(region * len);
            let access = REMOTE_ACCESS | AccessFlags::LocalWrite;
            // SAFETY: the region lies within `memory`, which outlives it and is safe under races.
            *place = Some(unsafe { self.device.pin(start, len, access, unpinned * REGION_BYTES) }?);
            unpinned -= 1;
        }
        Ok(())
    }

    /// The NIC would keep the old pages of a pinned region while the CPU got new ones.
    fn discard(&self, region: usize) {
        let pinned = self.pinned.lock();
        if pinned[region].is_none() {
            self.memory.discard(region as u64 * REGION_BYTES, REGION_BYTES as usize);
        }
    }

    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError> {
        let peer = handshake::decode(FabricKind::Verbs, offer)?;
        let unconnected = Unconnected::new(&self.device, &self.unused, 1)?;
        let endpoint = unconnected.endpoint;
        let queue_pair = unconnected.connect(&self.device, &peer, REMOTE_ACCESS)?;
        let keys =
            self.pinned.lock().iter().map(|place| place.as_ref().map(|region| region.rkey())).collect();
        let answer =
            Answer { endpoint, memory: RemoteMemory { start: self.memory.start().addr() as u64, keys } };
        Ok((Box::new(VerbsAttachment(Some(queue_pair))), handshake::encode(FabricKind::Verbs, &answer)))
    }

    fn verbs_executed(&self) -> u64 {
        0
    }
}

struct VerbsAttachment(Option<BasicQueuePair>);

impl Attachment for VerbsAttachment {
    fn try_fence(&mut self) -> bool {
        drop(self.0.take());
        true
    }
}
