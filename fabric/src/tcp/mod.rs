//! The `tcp` fabric: verbs over any network. The memory server stands in for the NIC, and executes the four verbs and
//! nothing more.
//!
//! A client connects to the host's data port, presents the one-time token from the answer, and reads one
//! [`frame::ACK`]. From then on it sends [`frame`]s, which one server thread per client executes in order. To fence
//! the client, the server shuts the socket down and waits for that thread to end.

mod client;
mod connection;
mod frame;
mod host;
mod transport;

use serde::{Deserialize, Serialize};

pub(crate) use client::TcpFabric;
pub(crate) use host::TcpHost;

use crate::regions::RegionSet;
use crate::token_listener::OneTimeToken;

#[derive(Serialize, Deserialize)]
struct Answer {
    port: u16,
    token: OneTimeToken,
    reachable: RegionSet,
}
