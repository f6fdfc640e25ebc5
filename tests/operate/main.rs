//! Running Farleaf as its operators do: real processes, signals, ports and scripts.

mod dev;
mod life;
mod monitoring;
mod namespaces;
mod packaging;
mod programs;
mod security;
mod strangers;
mod support;
