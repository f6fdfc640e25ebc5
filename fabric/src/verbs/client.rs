//! The client's side of the `verbs` fabric: it chooses a device for each server, connects, and probes.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use rdma_mummy_sys::ibv_access_flags;

use super::buffer_keys::{BufferKeys, KeyCache};
use super::completions::Completions;
use super::probe::probe;
use super::queue_pair::QueuePair;
use super::survey::Survey;
use super::transport::VerbsTransport;
use super::{Answer, Details};
use crate::pipeline::Pipeline;
use crate::pool::{Registrar, Slab};
use crate::rdma::history::ServerHistory;
use crate::rdma::path::Endpoint;
use crate::rdma::{self, Choice, Port, route};
use crate::{
    Batch, BufferPool, Dialing, Fabric, FabricError, FabricKind, Link, Role, VerbsOptions, handshake,
};

/// A deeper send queue would only hold work that can as well wait in the link's own queue, and pin more memory.
const SEND_DEPTH_MAX: i32 = 256;

pub(crate) fn open(options: &VerbsOptions) -> Result<Arc<dyn Fabric>, FabricError> {
    let devices = Arc::new(Devices { options: options.clone(), open: Mutex::default() });
    let survey = devices.survey()?;
    devices.select(&survey, &rdma::choose(&survey.ports, options)?);
    let buffers = BufferPool::registered(Box::new(devices.clone()))?;
    Ok(Arc::new(VerbsFabric { buffers, devices, servers: Mutex::default() }))
}

/// The devices that a client has open.
struct Devices {
    options: VerbsOptions,
    /// The one that was selected last is first.
    open: Mutex<Vec<Arc<BufferKeys>>>,
}

impl Devices {
    /// Lets go of devices that were reset or removed, opens new ones, and queries all ports.
    fn survey(&self) -> Result<Survey, FabricError> {
        let mut open = self.open.lock();
        open.retain(|keys| !keys.device.is_lost());
        let known: Vec<_> = open.iter().map(|keys| keys.device.clone()).collect();
        let survey = Survey::take(&self.options, &known)?;
        let new =
            survey.devices.iter().filter(|device| !known.iter().any(|known| Arc::ptr_eq(known, device)));
        open.extend(new.map(|device| Arc::new(BufferKeys::new(device.clone()))));
        Ok(survey)
    }

    /// The buffer keys for the device of `choice`. New buffers are registered with that device from now on.
    fn select(&self, survey: &Survey, choice: &Choice) -> Arc<BufferKeys> {
        let (device, mut open) = (survey.device_of(choice), self.open.lock());
        let Some(index) = open.iter().position(|keys| Arc::ptr_eq(&keys.device, device)) else {
            // Another thread has let go of it since the survey.
            open.insert(0, Arc::new(BufferKeys::new(device.clone())));
            return open[0].clone();
        };
        open.swap(0, index);
        open[0].clone()
    }

    /// Closes the devices that no link uses, apart from the one that was selected last. That unpins the buffers
    /// there, and lets a driver that waits for its users be unloaded.
    fn close_unused(&self) {
        let mut is_first = true;
        self.open.lock().retain(|keys| std::mem::take(&mut is_first) || Arc::strong_count(keys) > 1);
    }
}

impl Registrar for Arc<Devices> {
    /// A link on another device registers the slab with that one when it first sends from it.
    fn register(&self, slab: &Arc<Slab>) -> Result<(), FabricError> {
        let Some(keys) = self.open.lock().first().cloned() else { return Ok(()) };
        keys.key_of(slab).map(drop).or_else(|error| if keys.device.is_lost() { Ok(()) } else { Err(error) })
    }
}

struct VerbsFabric {
    buffers: BufferPool,
    devices: Arc<Devices>,
    /// By the server's control address.
    servers: Mutex<HashMap<String, Arc<Mutex<ServerHistory>>>>,
}

impl VerbsFabric {
    fn history_of(&self, address: &str) -> Arc<Mutex<ServerHistory>> {
        // A name is not resolved, which could block. The server's first answer serves as well.
        let control_address = address.parse().ok().map(|address: SocketAddr| address.ip());
        let new = || Arc::new(Mutex::new(ServerHistory::new(control_address, route::source_toward)));
        self.servers.lock().entry(address.to_owned()).or_insert_with(new).clone()
    }
}

impl Fabric for VerbsFabric {
    fn buffers(&self) -> &BufferPool {
        &self.buffers
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        self.dial_toward("")
    }

    fn dial_toward(&self, address: &str) -> Result<Box<dyn Dialing>, FabricError> {
        let (history, options) = (self.history_of(address), &self.devices.options);
        // A port was usable when the fabric was opened, so having none is a fault that can pass.
        let survey = self.devices.survey().map_err(FabricError::transient)?;
        let local = history.lock().choose(&survey.ports, options).map_err(FabricError::transient)?;
        let keys = self.devices.select(&survey, &local);
        let send_depth = keys.device.attributes.max_qp_wr.clamp(1, SEND_DEPTH_MAX).cast_unsigned();
        let completions = Completions::new(&keys.device, send_depth)?;
        let queue_pair = QueuePair::new(&completions.queue, send_depth)?;
        Ok(Box::new(VerbsDialing {
            endpoint: queue_pair.endpoint(&local)?,
            probe: self.buffers.borrow(Role::Verify)?,
            ports: survey.ports,
            queue_pair,
            completions,
            keys,
            local,
            devices: self.devices.clone(),
            history,
        }))
    }

    /// A client that can still reach some of its servers is of use, so this needs a fault toward each of them.
    fn trouble(&self) -> Option<FabricError> {
        let options = &self.devices.options;
        let ports = match self.devices.survey() {
            Ok(survey) => survey.ports,
            Err(error) => return Some(error),
        };
        let servers = self.servers.lock();
        let reached =
            servers.values().map(|history| history.lock()).filter(|history| history.has_connected());
        let faults: Vec<_> = reached.map(|history| history.fault(&ports, options)).collect::<Option<_>>()?;
        faults.into_iter().next().map(FabricError::new).or_else(|| rdma::choose(&ports, options).err())
    }
}

struct VerbsDialing {
    queue_pair: QueuePair,
    completions: Completions,
    keys: Arc<BufferKeys>,
    probe: Batch,
    local: Choice,
    endpoint: Endpoint,
    /// What `local` was chosen from.
    ports: Vec<Port>,
    devices: Arc<Devices>,
    history: Arc<Mutex<ServerHistory>>,
}

impl Dialing for VerbsDialing {
    fn offer(&self) -> Vec<u8> {
        handshake::encode(FabricKind::Verbs, &self.endpoint)
    }

    fn finish(self: Box<Self>, answer: &[u8], _host: &str) -> Result<Box<dyn Link>, FabricError> {
        let answer = Answer::decode(answer)?;
        let (history, local, devices) = (self.history.clone(), self.local.clone(), self.devices.clone());
        let server_port = answer.details.as_ref().map_or("device", |details| &details.port);
        let server = format!("the server's {server_port} ({})", answer.endpoint.gid);
        let better = history.lock().redirect(answer.endpoint.gid, &local, &self.ports, &devices.options);
        if let Some(better) = better {
            let text = format!("the way to {server} is from {better}, not from {local}: connect again");
            return Err(FabricError::new(text).transient());
        }
        let link = self.connect(answer);
        history.lock().record(&local, link.is_ok());
        devices.close_unused();
        link.inspect(|_| tracing::debug!("connected from {local} to {server}")).map_err(|error| {
            let advice =
                "check the network between the two, or choose with --rdma-device and --rdma-gid-index";
            FabricError::new(format!("no RDMA connection from {local} to {server}: {error}; {advice}"))
                .transient()
        })
    }
}

impl VerbsDialing {
    fn connect(self: Box<Self>, answer: Answer) -> Result<Box<dyn Link>, FabricError> {
        if let Some(Details { refusal: Some(refusal), .. }) = answer.details {
            return Err(FabricError::new(format!("the server says: {refusal}")));
        }
        let Self { mut queue_pair, completions, keys, probe: batch, local, endpoint, devices, .. } = *self;
        queue_pair.connect(&local, &devices.options, [&endpoint, &answer.endpoint], ibv_access_flags(0))?;
        let exposed = answer.memory.keys.iter().position(Option::is_some);
        let link =
            Pipeline::new(VerbsTransport::new(queue_pair, completions, KeyCache::new(keys), answer.memory));
        // A link to a server that has exposed nothing can do nothing, so there is nothing to prove.
        exposed.map_or(Ok(()), |region| probe(&link, batch, region, &devices.options))?;
        Ok(Box::new(link))
    }
}
