//! Farleaf's coordinator: members, regions, buckets and objects. It never touches data bytes.
//!
//! A pure state machine turns each request into a reply and a list of changes. The changes are logged
//! and synced before any reply of their group leaves, so nobody sees what a crash could undo.

mod connections;
mod dispatch;
mod server;
mod state;
mod store;

pub use server::Coordinator;
pub use store::accept_loss;
