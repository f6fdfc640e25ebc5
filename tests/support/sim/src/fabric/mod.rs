//! The simulated fabric. It does everything that `farleaf_fabric` allows a real fabric to do, however unlikely: it
//! tears, reorders and delays verbs, places WRITEs after their completion, and fails batches part-way.

mod handles;
mod nic;
mod queue_pair;
mod wire;

pub use self::handles::{client, host};
pub use self::queue_pair::{FabricModel, clear, clients_writing_to, has_lost_link};
