//! A log record: the list of what one batch does to one server's memory.
//!
//! ```text
//! 0 check | 8 length | 16 operations, each a word (kind:4, length in words:22, offset in words:38)
//!                         and its arguments
//! ```
//!
//! One list of operations has three uses. The client turns it into WRITEs, the server redoes it if the client dies
//! half-way, and recovery replays it from the write-ahead log.
//!
//! The checksum is seeded with the session's nonce and the record's stamp. So the bytes that an earlier client, or
//! an earlier pass around the ring, left at the same place are never taken for a record.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::words::{checksum, set_word, word_at};
use crate::{LockToken, NODE_BYTES, NodeRef, REGION_BYTES, Stamp, TreeId};

/// The size of a record with no operations.
pub const RECORD_HEADER_BYTES: usize = 16;

const LOCKED: u64 = 1;
const WRITE: u64 = 2;
const ZERO: u64 = 3;
const CLAIM_NODE: u64 = 4;
const CLAIM_EXTENT: u64 = 5;
const FREE: u64 = 6;
const RELEASE: u64 = 7;
const RETAIN: u64 = 8;

/// A node or a piece of an extent, as its server knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allocation {
    /// Where it starts in the server's memory.
    pub offset: u64,
    /// Its size.
    pub bytes: u64,
    /// Tells it from earlier and later allocations at the same offset.
    pub generation: u64,
    /// The tree that it belongs to.
    pub tree: TreeId,
    /// Whether it is a node.
    pub is_node: bool,
}

impl Allocation {
    /// The allocation of a node of `tree`.
    pub fn of_node(node: NodeRef, tree: TreeId) -> Self {
        Self {
            offset: node.offset(),
            bytes: NODE_BYTES as u64,
            generation: node.generation,
            tree,
            is_node: true,
        }
    }
}

/// One step of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<'a> {
    /// Says that the operations up to the next `Locked` change this node.
    ///
    /// The server redoes them only if `token` is still in the node's lock word. It logs the record only after
    /// the record `follows`.
    Locked {
        /// The node.
        offset: u64,
        /// The lock under which the change was made.
        token: LockToken,
        /// The node's stamp before the change.
        follows: Stamp,
    },
    /// Stores bytes.
    Write {
        /// The offset in the server's memory.
        offset: u64,
        /// The bytes to store.
        bytes: &'a [u8],
    },
    /// Stores zeros.
    Zero {
        /// The offset in the server's memory.
        offset: u64,
        /// The number of bytes.
        len: usize,
    },
    /// Turns leased memory into an allocation, which outlives the client.
    Claim(Allocation),
    /// Ends an allocation, unless it has ended already.
    Free {
        /// Where it starts.
        offset: u64,
        /// The allocation's generation. A later allocation at the same offset is not affected.
        generation: u64,
    },
    /// Discards the contents of a region that is being returned. Only the server logs this.
    Release {
        /// The region's first byte.
        offset: u64,
    },
    /// Hands the server a leaf's copy, to keep while a snapshot up to `until` is open.
    Retain {
        /// The copy.
        offset: u64,
        /// The epoch in which the copied state was replaced.
        until: u64,
    },
}

/// Builds a record in a buffer that has room for it.
#[derive(Debug)]
pub struct RecordWriter<'a> {
    buffer: &'a mut [u8],
    len: usize,
    stamp: Stamp,
}

impl<'a> RecordWriter<'a> {
    /// Starts the record that will have this stamp.
    pub fn new(buffer: &'a mut [u8], stamp: Stamp) -> Self {
        Self { buffer, len: RECORD_HEADER_BYTES, stamp }
    }

    /// The record's stamp.
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    #[inline]
    fn push(&mut self, kind: u64, offset: u64, len: u64, arguments: &[u64]) {
        debug_assert!(offset.is_multiple_of(8) && len.is_multiple_of(8) && len <= REGION_BYTES);
        for &word in [kind << 60 | (len / 8) << 38 | (offset / 8)].iter().chain(arguments) {
            set_word(self.buffer, self.len, word);
            self.len += 8;
        }
    }

    /// Adds [`Op::Locked`].
    pub fn locked(&mut self, offset: u64, token: LockToken, follows: Stamp) {
        self.push(LOCKED, offset, NODE_BYTES as u64, &[token.0, follows.0]);
    }

    /// Adds [`Op::Write`], and returns the place to fill through [`Self::bytes_mut`].
    #[inline]
    pub fn write(&mut self, offset: u64, len: usize) -> Range<usize> {
        if len > 0 {
            self.push(WRITE, offset, len as u64, &[]);
            self.len += len;
        }
        self.len - len..self.len
    }

    /// The bytes of an earlier [`Self::write`].
    #[inline]
    pub fn bytes_mut(&mut self, place: Range<usize>) -> &mut [u8] {
        &mut self.buffer[place]
    }

    /// Adds [`Op::Zero`].
    pub fn zero(&mut self, offset: u64, len: usize) {
        self.push(ZERO, offset, len as u64, &[]);
    }

    /// Invalidates a node's header and entries. Its generation stays, so readers take it for a node that is
    /// being written, and retry.
    pub fn wipe(&mut self, node: NodeRef, node_bytes: usize) {
        self.zero(node.offset() + 8, node_bytes - 8);
    }

    /// Invalidates a node, zeroes its generation so that readers see that it is gone, and frees its memory.
    pub fn free_node(&mut self, node: NodeRef, node_bytes: usize) {
        self.wipe(node, node_bytes);
        self.zero(node.offset(), 8);
        self.free(node.offset(), node.generation);
    }

    /// Adds [`Op::Claim`].
    pub fn claim(&mut self, allocation: &Allocation) {
        let kind = if allocation.is_node { CLAIM_NODE } else { CLAIM_EXTENT };
        self.push(kind, allocation.offset, allocation.bytes, &[allocation.generation, allocation.tree.0]);
    }

    /// Adds [`Op::Free`].
    pub fn free(&mut self, offset: u64, generation: u64) {
        self.push(FREE, offset, 8, &[generation]);
    }

    /// Adds [`Op::Release`].
    pub fn release(&mut self, region: u32) {
        self.push(RELEASE, u64::from(region) * REGION_BYTES, REGION_BYTES, &[]);
    }

    /// Adds [`Op::Retain`].
    pub fn retain(&mut self, offset: u64, until: u64) {
        self.push(RETAIN, offset, NODE_BYTES as u64, &[until]);
    }

    /// The operations so far.
    pub fn ops(&self) -> &[u8] {
        &self.buffer[RECORD_HEADER_BYTES..self.len]
    }

    /// Writes the record's length and checksum, and returns the length.
    pub fn finish(self, nonce: u64) -> usize {
        set_word(self.buffer, 8, self.len as u64);
        let check = checksum(&self.buffer[8..self.len], nonce ^ self.stamp.0);
        set_word(self.buffer, 0, check);
        self.len
    }
}

/// The length that a record's header claims, if a record of at most `limit` bytes could have it.
pub fn record_bytes(header: &[u8; RECORD_HEADER_BYTES], limit: usize) -> Option<usize> {
    let len = usize::try_from(word_at(header, 8)).ok()?;
    ((RECORD_HEADER_BYTES..=limit).contains(&len) && len.is_multiple_of(8)).then_some(len)
}

/// The operations of `record`, if it is complete and was written with this stamp and nonce.
pub fn open_record(record: &[u8], stamp: Stamp, nonce: u64) -> Option<&[u8]> {
    let ops = record.get(RECORD_HEADER_BYTES..)?;
    (word_at(record, 0) == checksum(&record[8..], nonce ^ stamp.0)).then_some(ops)
}

/// Operations that are cut short, unknown, or out of bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadRecord;

/// Reads operations, and checks that each stays inside one data region.
#[derive(Clone, Debug)]
pub struct Ops<'a> {
    rest: &'a [u8],
    data_bytes: u64,
}

impl<'a> Ops<'a> {
    /// Reads `ops` for a server with `data_bytes` of data regions.
    pub fn new(ops: &'a [u8], data_bytes: u64) -> Self {
        Self { rest: ops, data_bytes }
    }

    #[inline]
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..len)
    }

    #[inline]
    fn word(&mut self) -> Option<u64> {
        self.take(8).map(|bytes| word_at(bytes, 0))
    }

    #[inline(always)]
    fn op(&mut self) -> Option<Op<'a>> {
        let word = self.word()?;
        let (kind, len, offset) = (word >> 60, (word >> 38 & 0x3f_ffff) * 8, (word & 0x3f_ffff_ffff) * 8);
        if len == 0 || offset >= self.data_bytes || offset % REGION_BYTES + len > REGION_BYTES {
            return None;
        }
        let is_node = len == NODE_BYTES as u64 && offset.is_multiple_of(len);
        Some(match kind {
            LOCKED if is_node => {
                Op::Locked { offset, token: LockToken(self.word()?), follows: Stamp(self.word()?) }
            }
            WRITE => Op::Write { offset, bytes: self.take(len as usize)? },
            ZERO => Op::Zero { offset, len: len as usize },
            CLAIM_NODE | CLAIM_EXTENT if is_node || kind == CLAIM_EXTENT => {
                let (generation, tree) = (self.word()?, TreeId(self.word()?));
                Op::Claim(Allocation { offset, bytes: len, generation, tree, is_node: kind == CLAIM_NODE })
            }
            FREE => Op::Free { offset, generation: self.word()? },
            RELEASE if len == REGION_BYTES => Op::Release { offset },
            RETAIN if is_node => Op::Retain { offset, until: self.word()? },
            _ => return None,
        })
    }
}

impl<'a> Iterator for Ops<'a> {
    type Item = Result<Op<'a>, BadRecord>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let op = self.op().ok_or(BadRecord);
        if op.is_err() {
            self.rest = &[];
        }
        Some(op)
    }
}
