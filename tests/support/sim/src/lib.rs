//! Runs Farleaf's client, memory servers and coordinator on one thread, from one seed.
//!
//! Only the outside world is simulated: time and tasks (`world`), control connections (`network`), verbs
//! (`fabric`) and files (`disk`). A [`Plan`] says what `cluster` to start, what `workload` its clients run and
//! what `faults` strike. Then the faults stop, and the `ending` demands progress and a clean tree.
//! `docs/simulator.md` is the manual.

mod cluster;
mod disk;
mod ending;
mod fabric;
mod faults;
mod history;
mod hog;
mod network;
mod plan;
mod races;
mod run;
mod runtime;
mod workload;
mod world;

pub use fabric::Manner;
pub use faults::Fault;
pub use plan::{Blow, ClientPlan, DiskCrashes, Plan};
pub use races::Race;
pub use run::{Report, run, run_many};
pub use workload::Kind;
pub use world::notes::Tally;
pub use world::weather::Weather;
