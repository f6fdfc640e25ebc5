//! The server's side of the `verbs` fabric: it registers regions, and admits and fences clients.
//!
//! A server uses one device, because the atomics of two NICs do not exclude each other. Within that device it
//! picks the port and GID for each client. If the device is reset, the server waits until the old registrations
//! are certainly dead, opens the device again and registers its regions anew. Its memory is not affected.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rdma_mummy_sys::ibv_access_flags as Access;

use super::completions::CompletionQueue;
use super::device::Device;
use super::quarantine::Quarantine;
use super::queue_pair::QueuePair;
use super::registration::Registration;
use super::survey::Survey;
use super::{Answer, Details, RemoteMemory};
use crate::rdma::choice::{Preference, choose_toward, port_fault};
use crate::rdma::path::Endpoint;
use crate::rdma::{self, Choice, route};
use crate::{
    Attachment, FabricError, FabricKind, Host, HostOptions, Memory, REGION_BYTES, VerbsOptions, handshake,
    regions,
};

const REMOTE_ACCESS: Access = Access(
    Access::IBV_ACCESS_REMOTE_READ.0 | Access::IBV_ACCESS_REMOTE_WRITE.0 | Access::IBV_ACCESS_REMOTE_ATOMIC.0,
);

pub(crate) fn host(options: &HostOptions) -> Result<Arc<dyn Host>, FabricError> {
    let memory_bytes = regions::memory_bytes(options.regions)?;
    let survey = Survey::take(&options.verbs, &[])?;
    let own_address =
        Preference { sources: vec![route::as_gid_address(options.bind.ip())], ..Preference::default() };
    let latest = choose_toward(&survey.ports, &options.verbs, &own_address)?;
    let binding = Binding::new(survey.device_of(&latest), options.regions)?;
    tracing::info!("serving RDMA on {latest}");
    Ok(Arc::new(VerbsHost {
        options: VerbsOptions { device: Some(latest.port.device.clone()), ..options.verbs.clone() },
        state: Mutex::new(State { binding: Some(binding), exposed: vec![false; options.regions], latest }),
        memory: Memory::anonymous(memory_bytes)?.prefer_huge_pages().keep_from_children()?,
        own_address,
    }))
}

struct VerbsHost {
    /// Declared before `memory`, so that the registrations end first. Every later verb of every client then fails.
    state: Mutex<State>,
    memory: Memory,
    /// These name the device, whether or not the operator did.
    options: VerbsOptions,
    own_address: Preference,
}

struct State {
    /// None from when the device is lost until it is back.
    binding: Option<Binding>,
    exposed: Vec<bool>,
    /// The port and GID of the latest connection, or those chosen at the start. `trouble` reports on them.
    latest: Choice,
}

/// All that the server has on its device, and that a reset takes away.
struct Binding {
    /// One for each region, once it is pinned.
    registrations: Vec<Option<Registration>>,
    quarantine: Arc<Quarantine<QueuePair>>,
    /// A queue pair must have a completion queue, though the server never posts.
    completions: Arc<CompletionQueue>,
}

impl Binding {
    fn new(device: &Arc<Device>, regions: usize) -> Result<Self, FabricError> {
        device.limits().check_regions(&device.name, regions)?;
        Ok(Self {
            registrations: std::iter::repeat_with(|| None).take(regions).collect(),
            quarantine: Arc::new(Quarantine::new(device.attributes.max_qp)),
            completions: Arc::new(CompletionQueue::new(device, 1, None)?),
        })
    }

    /// Registers those of `regions` that are not yet.
    fn pin(&mut self, memory: &Memory, regions: impl Iterator<Item = usize>) -> Result<(), FabricError> {
        let mut unpinned = self.registrations.iter().filter(|place| place.is_none()).count() as u64;
        for region in regions {
            if self.registrations[region].is_none() {
                let len = REGION_BYTES as usize;
                let span = (memory.start().wrapping_add(region * len), len);
                let (device, access) =
                    (&self.completions.device, REMOTE_ACCESS | Access::IBV_ACCESS_LOCAL_WRITE);
                // SAFETY: the region lies within `memory`, which outlives the binding and is safe under races.
                let register = || unsafe { Registration::new(device, span, access, unpinned * REGION_BYTES) };
                self.registrations[region] = Some(self.quarantine.making_room(register)?);
                unpinned -= 1;
            }
        }
        Ok(())
    }
}

impl State {
    /// The binding, after replacing one whose device was lost. A new one has no region pinned yet.
    fn binding(&mut self, options: &VerbsOptions) -> Result<&mut Binding, FabricError> {
        let name = &self.latest.port.device;
        let lost = |what: &dyn std::fmt::Display| {
            FabricError::new(format!("the RDMA device {name} has been reset or removed: {what}")).transient()
        };
        if let Some(binding) = self.binding.as_mut().filter(|binding| binding.completions.device.is_lost()) {
            if !binding.registrations.iter_mut().flatten().all(Registration::try_revoke) {
                return Err(lost(&"waiting for the kernel to release it"));
            }
            tracing::warn!("the RDMA device {name} has been reset or removed, and all its links are lost");
            self.binding = None;
        }
        let binding = match self.binding.take() {
            Some(binding) => binding,
            None => {
                let survey = Survey::take(options, &[]).map_err(|error| lost(&error))?;
                let choice = rdma::choose(&survey.ports, options).map_err(|error| lost(&error))?;
                let binding = Binding::new(survey.device_of(&choice), self.exposed.len())?;
                tracing::info!("the RDMA device {name} is back");
                binding
            }
        };
        Ok(self.binding.insert(binding))
    }
}

impl Host for VerbsHost {
    fn memory(&self) -> &Memory {
        &self.memory
    }

    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError> {
        let mut state = self.state.lock();
        regions::select(&mut state.exposed, regions.clone())?;
        state.binding(&self.options)?.pin(&self.memory, regions.clone())?;
        state.exposed[regions].fill(true);
        Ok(())
    }

    /// A pinned region is left alone: the NIC would keep the old pages while the CPU got new ones.
    fn discard(&self, region: usize) {
        let state = self.state.lock();
        if state.binding.as_ref().is_none_or(|binding| binding.registrations[region].is_none()) {
            self.memory.discard(region as u64 * REGION_BYTES, REGION_BYTES as usize);
        }
    }

    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError> {
        let client: Endpoint = handshake::decode(FabricKind::Verbs, offer)?;
        let (completions, quarantine, keys) = {
            let mut state = self.state.lock();
            let exposed: Vec<_> = (0..state.exposed.len()).filter(|region| state.exposed[*region]).collect();
            let binding = state.binding(&self.options)?;
            binding.pin(&self.memory, exposed.into_iter())?;
            let keys = binding.registrations.iter().map(|place| Some(place.as_ref()?.remote_key)).collect();
            (binding.completions.clone(), binding.quarantine.clone(), keys)
        };

        // The server does not adopt the client's kind of GID. If both ends followed each other, they could settle
        // on a poor kind that one of them had fallen back to, and never leave it.
        let mut preference = self.own_address.clone();
        preference.sources.splice(..0, route::routable(&client.gid).and_then(route::source_toward));
        let ports = completions.device.ports(&self.options);
        let local = choose_toward(&ports, &self.options, &preference).map_err(FabricError::transient)?;

        let mut queue_pair = quarantine.create_with_unused_number(|| {
            let queue_pair = QueuePair::new(&completions, 1)?;
            let number = queue_pair.number();
            Ok((queue_pair, number))
        })?;
        let endpoint = queue_pair.endpoint(&local)?;
        let refusal = queue_pair.connect(&local, &self.options, [&endpoint, &client], REMOTE_ACCESS).err();
        match &refusal {
            None => {
                // A client on the same link can connect through the link-local address after the port has lost its
                // routable one. That must not hide the loss from `trouble`, since other clients cannot.
                let latest = &mut self.state.lock().latest;
                if route::routable(&local.gid).is_some() || route::routable(&latest.gid).is_none() {
                    *latest = local.clone();
                }
            }
            Some(_) if client.details => {}
            Some(refusal) => {
                let text =
                    format!("no RDMA connection from {local} to the client's {}: {refusal}", client.gid);
                return Err(FabricError::new(text));
            }
        }
        let attachment = VerbsAttachment {
            queue_pair: refusal.is_none().then_some(queue_pair),
            quarantine: Arc::downgrade(&quarantine),
        };
        let details =
            Details { port: local.port.name(), refusal: refusal.map(|refusal| refusal.to_string()) };
        let memory = RemoteMemory { start: self.memory.start().addr() as u64, keys };
        Ok((
            Box::new(attachment),
            Answer { endpoint, memory, details: client.details.then_some(details) }.encode(),
        ))
    }

    fn verbs_executed(&self) -> u64 {
        0
    }

    fn trouble(&self) -> Option<FabricError> {
        // Pinning holds the lock for long. It shows that the device works, and a readiness check must not wait.
        let mut state = self.state.try_lock_for(std::time::Duration::from_millis(100))?;
        match state.binding(&self.options).map(|binding| binding.completions.device.ports(&self.options)) {
            Ok(ports) => port_fault(&ports, &self.options, &state.latest).map(FabricError::new),
            Err(error) => Some(error),
        }
    }
}

struct VerbsAttachment {
    /// None once the client is fenced.
    queue_pair: Option<QueuePair>,
    /// Weak, so that an attachment does not keep a lost device's queue pairs.
    quarantine: Weak<Quarantine<QueuePair>>,
}

impl Attachment for VerbsAttachment {
    fn try_fence(&mut self) -> bool {
        let Some(mut queue_pair) = self.queue_pair.take() else { return true };
        self.quarantine.upgrade().inspect(|quarantine| quarantine.add(queue_pair.number()));
        if !queue_pair.try_destroy() {
            self.queue_pair = Some(queue_pair);
        }
        self.queue_pair.is_none()
    }
}

impl Drop for VerbsAttachment {
    fn drop(&mut self) {
        self.try_fence();
    }
}
