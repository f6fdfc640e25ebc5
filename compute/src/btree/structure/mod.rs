//! Changing the shape of a tree. None of this changes what any key holds.
//!
//! | Module | Job |
//! |---|---|
//! | [`node_alloc`] | Reserving, writing, linking and freeing nodes. |
//! | [`split`] | Making room in a full node. |
//! | [`merge`], [`cross_server_merge`] | Merging underfull nodes, and making the tree shorter. |
//! | [`hints`] | Updating parents after a split or merge, and background repairs. |
//! | [`strays`] | Freeing what an interrupted split, merge or large write left behind. |
//!
//! A parent's pointers are ordinary entries, written by the same code as a leaf's. So a write can cause a split,
//! which writes to the parent, which can split in turn.

mod cross_server_merge;
mod hints;
mod merge;
mod node_alloc;
mod split;
mod strays;

pub use self::hints::remove_hint;
pub(super) use self::hints::{Repair, RepairsInProgress, start_repair};
pub(super) use self::merge::{PostponedMerges, has_become_emptier};
pub use self::merge::{is_underfull, merge_while_underfull, resume_postponed_merges};
pub(super) use self::node_alloc::ReservedNode;
pub use self::node_alloc::{create_root, free_node};
pub(super) use self::split::make_room;
pub use self::strays::{free_node_if_stray, free_piece_if_stray};
