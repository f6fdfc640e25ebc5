//! Addresses, bands, and the bytes of Farleaf's nodes, entries and log records.
//!
//! Everything here is pure: no I/O, no clock. Every parser takes bytes that may be torn, stale or
//! reused for something else, and either proves them whole or says why not. `docs/formats.md` draws
//! each format.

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
