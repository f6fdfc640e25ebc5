//! Clusters for Farleaf's tests. Everything here panics where a product would return an error.

mod example;
mod fabrics;
mod local;
mod process;
mod spawned;
mod spawned_child;

pub use example::example;
pub use local::{Local, Setup};
pub use process::Process;
pub use spawned::{Role, Spawned, SpawnedSetup};
pub use spawned_child::{Child, eventually};
