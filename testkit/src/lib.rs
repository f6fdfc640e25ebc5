//! Clusters for Farleaf's tests. Everything here panics where a product would return an error.

mod example;
mod local;
mod process;

pub use example::example;
pub use local::{Local, Setup};
pub use process::Process;
