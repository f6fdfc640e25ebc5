//! Verbs on a NIC, over reliable-connected queue pairs.
//!
//! The offer is the client's [`Endpoint`]. The answer is the server's, with a key for each exposed region. After
//! that the server's CPU has no part, until it fences the client by destroying its queue pair. The client may
//! never be told of that, which is why every wait needs a watchdog.
//!
//! `sideway` owns every object. Posting and polling go through its raw layer, because its basic wrappers
//! allocate on each call, and its extended ones are missing from several drivers.

mod client;
mod completions;
mod device;
mod host;
mod queue_pair;
mod survey;
mod transport;

use serde::{Deserialize, Serialize};

pub(crate) use client::open;
pub(crate) use host::host;
pub(crate) use survey::ports;

use crate::rdma::path::Endpoint;

#[derive(Serialize, Deserialize)]
struct Answer {
    endpoint: Endpoint,
    memory: RemoteMemory,
}

#[derive(Serialize, Deserialize)]
struct RemoteMemory {
    /// The address of offset 0 in the server's process.
    start: u64,
    /// One for each region, if it is exposed.
    keys: Vec<Option<u32>>,
}

impl RemoteMemory {
    fn key(&self, region: usize) -> Option<u32> {
        *self.keys.get(region)?
    }
}

/// An error and all its causes: `sideway` leaves the reason out of the outermost text.
fn explain(error: impl std::error::Error) -> String {
    let chain = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
