//! Running Farleaf as its operators do: real processes, signals, ports and scripts.

mod dev;
mod life;
mod monitoring;
mod namespaces;
mod packaging;
mod programs;
#[cfg(feature = "verbs")]
mod rdma_devices;
mod security;
mod strangers;
mod support;
