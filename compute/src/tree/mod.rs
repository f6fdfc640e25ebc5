//! The B-link tree, run from the client's side with one-sided verbs.
//!
//! The truth of each level is its chain of right links, whose fences tile the key space. What a parent
//! says about its children is a hint: one may be missing or point to a node that is gone, and a search
//! still arrives. So a split or merge never has to change two levels in one step.
//!
//! Servers crash independently. Whatever spans two of them follows three rules:
//!
//! 1. Memory on another server is claimed under the lock of the node that will point to it, and is
//!    durable before the pointer is written.
//! 2. Nobody follows a link to a newborn on another server until the link is durable.
//! 3. Memory on another server is freed only once the removal of its pointer is durable.
//!
//! `docs/protocol.md` has the whole argument.

mod birth;
mod change;
mod combine;
mod convoy;
mod cursor;
mod extent;
mod frozen;
mod guess;
mod hints;
mod history;
mod hold;
mod lock;
mod merge;
mod page;
mod plan;
mod read;
mod search;
mod split;
mod write;

pub use change::{Change, Condition, Effect, Era, Outcome, Verdict};
pub use combine::LeafQueues;
pub use convoy::Convoys;
pub use cursor::Cursor;
pub use extent::Staged;
pub use history::{is_wanted_by_a_snapshot, shape_after_write, snapshot_lost};
pub use merge::PostponedMerges;
pub use read::{Image, Seen, Version, header_bytes_to_read};
