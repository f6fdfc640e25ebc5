//! The fourth fabric: it takes every liberty that `farleaf_fabric` allows the other three.

mod handles;
mod nic;
mod pair;
mod wire;

pub use self::handles::{client, host};
pub use self::pair::{Manner, clear, clients_writing_to, has_lost_link};
