//! Running Farleaf as its operators do: real processes, signals, ports and scripts.

mod bad_input;
mod dev;
mod lifecycle;
mod monitoring;
mod namespaces;
mod packaging;
mod programs;
#[cfg(feature = "verbs")]
mod rdma_devices;
mod security;
mod support;
