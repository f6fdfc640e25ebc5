//! The `verbs` fabric: a NIC executes the verbs, over reliable-connected queue pairs.
//!
//! The client's offer is its [`Endpoint`]. The server's answer is its own, with a remote key for each exposed
//! region. The client then proves the connection with one READ. From there on the server's CPU has no part, until
//! it fences the client by destroying its queue pair. The client may never be told of that, which is why every wait
//! needs a watchdog.
//!
//! Nothing about a port is cached: its state, GIDs, LID and partitions are queried for each new connection. A
//! device that has been reset is opened again. Existing links are not repaired. They fail, and the caller dials
//! new ones.
//!
//! libibverbs is loaded at run time and called directly, through [`handle::Handle`]. The safe wrappers that exist
//! panic when a destroy or a query fails, as all do after a NIC reset, and allocate on each post.

mod buffer_keys;
mod client;
mod completions;
mod device;
mod handle;
mod host;
mod ports;
mod probe;
mod quarantine;
mod queue_pair;
mod registration;
mod survey;
#[cfg(test)]
mod tests;
mod transport;

use serde::{Deserialize, Serialize};

pub(crate) use client::open;
pub(crate) use host::host;
pub(crate) use survey::ports;

use crate::rdma::path::Endpoint;
use crate::{FabricError, FabricKind, handshake};

struct Answer {
    endpoint: Endpoint,
    memory: RemoteMemory,
    /// Sent only to a client whose offer says that it can read them.
    details: Option<Details>,
}

#[derive(Serialize, Deserialize)]
struct RemoteMemory {
    /// The address of offset 0 in the server's process.
    start: u64,
    /// The remote key of each region, or None if it is not exposed.
    keys: Vec<Option<u32>>,
}

#[derive(Serialize, Deserialize)]
struct Details {
    /// The name of the server's device and port, for error messages.
    port: String,
    /// Why the server could not connect to the offered GID. It answers all the same, because the client needs the
    /// server's GID to make a better offer.
    refusal: Option<String>,
}

impl Answer {
    fn encode(&self) -> Vec<u8> {
        let endpoint = Endpoint { details: self.details.is_some(), ..self.endpoint };
        match &self.details {
            Some(details) => handshake::encode(FabricKind::Verbs, &(endpoint, &self.memory, details)),
            None => handshake::encode(FabricKind::Verbs, &(endpoint, &self.memory)),
        }
    }

    fn decode(message: &[u8]) -> Result<Self, FabricError> {
        let ((endpoint, memory), rest): ((Endpoint, _), _) =
            handshake::decode_start(FabricKind::Verbs, message)?;
        let details = if endpoint.details {
            Some(handshake::decode_rest(rest)?)
        } else {
            handshake::decode_rest::<()>(rest)?;
            None
        };
        Ok(Self { endpoint, memory, details })
    }
}

impl RemoteMemory {
    fn key(&self, region: usize) -> Option<u32> {
        *self.keys.get(region)?
    }
}
