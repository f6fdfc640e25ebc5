//! A deterministic simulator: it runs Farleaf's real client, memory servers and coordinator on one thread, and one
//! seed decides everything that happens.
//!
//! Only the outside world is simulated: time and tasks (`world`), control connections (`network`), one-sided verbs
//! (`fabric`) and files (`disk`). A [`Plan`] says which `cluster` to start, which `workload` its clients run and
//! which `faults` are injected. When the workload is done the faults stop, and `final_checks` requires progress
//! and a clean tree. Last, the recorded `history` is checked for linearizability. `docs/simulator.md` is the
//! manual.

mod cluster;
mod disk;
mod fabric;
mod faults;
mod final_checks;
mod history;
mod memory_pressure;
mod network;
mod plan;
mod races;
mod run;
mod runtime;
mod workload;
mod world;

pub use fabric::FabricModel;
pub use faults::Fault;
pub use plan::{ClientPlan, CrashKind, DiskCrashes, Plan};
pub use races::Race;
pub use run::{Report, run, run_many};
pub use workload::CallKind;
pub use world::fault_rates::FaultRates;
pub use world::recorder::Tally;
