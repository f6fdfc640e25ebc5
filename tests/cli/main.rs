//! The four programs as real processes: the client commands as a script runs them, and the servers as an
//! operator does, with signals, ports and the shipped scripts.

mod bad_input;
mod bench;
mod cluster;
mod demo;
mod dev;
mod files;
mod keys;
mod lifecycle;
mod monitoring;
mod namespaces;
mod packaging;
mod programs;
#[cfg(feature = "verbs")]
mod rdma_devices;
mod run;
mod security;
mod support;
