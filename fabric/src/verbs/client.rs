//! Dials a `verbs` link.

use std::sync::Arc;

use sideway::ibverbs::AccessFlags;

use super::Answer;
use super::completions::Completions;
use super::device::Device;
use super::queue_pair::Unconnected;
use super::transport::VerbsTransport;
use crate::pipeline::Pipeline;
use crate::{BufferPool, Dialing, Fabric, FabricError, FabricKind, Link, VerbsOptions, handshake};

pub(crate) fn open(options: &VerbsOptions) -> Result<Arc<dyn Fabric>, FabricError> {
    let device = Device::open(options)?;
    Ok(Arc::new(VerbsFabric { buffers: BufferPool::registered(Box::new(device.clone()))?, device }))
}

struct VerbsFabric {
    buffers: BufferPool,
    device: Arc<Device>,
}

impl Fabric for VerbsFabric {
    fn buffers(&self) -> &BufferPool {
        &self.buffers
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        let completions = Completions::new(&self.device)?;
        let unconnected = Unconnected::new(&self.device, &completions.queue, self.device.send_depth)?;
        Ok(Box::new(VerbsDialing { unconnected, completions, device: self.device.clone() }))
    }
}

struct VerbsDialing {
    unconnected: Unconnected,
    completions: Completions,
    device: Arc<Device>,
}

impl Dialing for VerbsDialing {
    fn offer(&self) -> Vec<u8> {
        handshake::encode(FabricKind::Verbs, &self.unconnected.endpoint)
    }

    fn finish(self: Box<Self>, answer: &[u8], _host: &str) -> Result<Box<dyn Link>, FabricError> {
        let Answer { endpoint, memory } = handshake::decode(FabricKind::Verbs, answer)?;
        let Self { unconnected, completions, device } = *self;
        let inline_bytes = unconnected.inline_bytes;
        let queue_pair = unconnected.connect(&device, &endpoint, AccessFlags::none())?;
        let transport = VerbsTransport::new(queue_pair, completions, memory, device.send_depth, inline_bytes);
        Ok(Box::new(Pipeline::new(transport)))
    }
}
