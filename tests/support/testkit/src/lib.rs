//! Clusters for Farleaf's tests: [`Local`] runs one inside the test's process, and [`Spawned`] runs one as child
//! processes. Failures panic, where the product would return an error.

mod example;
mod fabrics;
mod local;
mod process;
mod spawned;
mod spawned_child;
mod test_data;

pub use example::example;
pub use local::{Local, Setup};
pub use process::Process;
pub use spawned::{Role, Spawned, SpawnedSetup};
pub use spawned_child::{Child, eventually};
pub use test_data::numbered_words;
