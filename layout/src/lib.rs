//! The byte formats of Farleaf: global addresses, B+tree nodes, their entries, and log records.
//!
//! This crate has no I/O and no clock. Clients read nodes with one-sided READs while others write them, so every
//! parser takes bytes that may be torn, stale or reused for something else. It either validates them with a
//! checksum or says why it cannot. `docs/formats.md` draws each format.
//!
//! | To learn about | Read |
//! |---|---|
//! | Where things are | `address`, `band`, `server_map`, `geometry` |
//! | What a node holds | `header`, `slot`, `entry`, `value` |
//! | Reading and searching a node | `node`, `order`, `inner` |
//! | Changing a node | `patch`, `node` |
//! | Logging a change | `record`, `stamp`, `frontier_table` |

mod address;
mod band;
mod entry;
mod frontier_table;
mod geometry;
mod header;
mod inner;
mod keys;
mod node;
mod order;
mod patch;
mod record;
mod server_map;
mod slot;
mod stamp;
mod value;
mod words;

pub use address::{Address, NodeRef, REGION_BYTES, REGIONS_MAX, SERVERS_MAX, ServerId, TreeId};
pub use band::{Band, EXTENT_UNIT_BYTES, NODE_BYTES, Pool};
pub use entry::{Entry, Form, Stored, StoredBuf, entry_bytes};
pub use frontier_table::{EPOCH_BYTES, Epochs, FRONTIER_ROW_BYTES, FrontierRow};
pub use geometry::{Geometry, KEY_BYTES_MAX, VALUE_BYTES_MAX};
pub use header::{Header, Offer, Previous, Right, Shape, Target, Unreadable};
pub use inner::{Bookmark, Group, Inner};
pub use keys::{common_prefix, head};
pub use node::{Node, Rewrite, write_node};
pub use patch::{Edit, NoRoom, Patch};
pub use record::{
    Allocation, BadRecord, Op, Ops, RECORD_HEADER_BYTES, RecordWriter, open_record, record_bytes,
};
pub use server_map::ServerMap;
pub use slot::{Candidates, SLOT_BYTES, SLOTS_MAX, Slot};
pub use stamp::{CLIENT_SLOTS_MAX, ClientSlot, LockToken, Stamp};
pub use value::{Body, Intent, Piece, PieceHead, Pieces, TransactionId, Value};
pub use words::{checksum, mix, round_to_word, word_at};
