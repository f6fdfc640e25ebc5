//! Farleaf's coordinator. It keeps the cluster's members, regions, buckets and objects, and never touches data.
//!
//! Requests are handled in groups, in four steps:
//!
//! 1. The `proposer` decides each request. That gives a reply, and the changes to the state that the request needs.
//! 2. The group's changes are logged as one *command*, with one sync, by the `store`.
//! 3. The command is applied to the `state`. Nothing else ever changes that, in a running coordinator or in recovery.
//! 4. The replies are sent. So nobody learns of a change that a crash could undo.
//!
//! `task` runs that loop, `server` starts it, and `connections` keeps out the requests that their senders have given up.

mod connections;
mod dispatch;
mod loss;
mod proposer;
mod server;
mod state;
mod store;
mod task;

pub use loss::accept_loss;
pub use server::Coordinator;
