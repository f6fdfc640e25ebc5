//! The driver and the workload files, through the crate's public interface.

mod driver;
mod support;
mod workload;
