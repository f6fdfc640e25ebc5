//! Verbs over any network. The memory server stands in for the NIC: it executes the four verbs and nothing more.
//!
//! A client connects to the host's own port, shows the pass from the answer, and reads one [`frame::ACK`]. From
//! then on it sends [`frame`]s, which one thread per client executes in order. Fencing shuts the socket down and
//! waits for that thread to end.

mod client;
mod frame;
mod host;
mod session;
mod transport;

use serde::{Deserialize, Serialize};

pub(crate) use client::TcpFabric;
pub(crate) use host::TcpHost;

use crate::door::Pass;
use crate::regions::Reach;

#[derive(Serialize, Deserialize)]
struct Answer {
    port: u16,
    pass: Pass,
    reach: Reach,
}
