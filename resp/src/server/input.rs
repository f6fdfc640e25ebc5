//! The requests that a connection has received and not yet run.
//!
//! The buffer grows only when its owner says so, which lets the owner borrow the memory first.

use crate::protocol::buffer;

/// The size that the buffer starts with, and shrinks back to.
pub const READ_BYTES: usize = 16 << 10;
/// A read has at least this much room.
const ROOM_BYTES_MIN: usize = READ_BYTES / 4;
/// The buffer doubles until it would grow by more than this.
const GROWTH_BYTES_MAX: usize = 32 << 20;

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// How many of the bytes have been run.
    consumed: usize,
}

impl Input {
    #[inline]
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    /// Moves past requests that have been run.
    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.consumed += bytes;
    }

    /// For a read to append to. It must have room, or the read would grow it.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Drops what has been run, and returns how much the buffer must grow before the next read.
    pub fn growth_needed(&mut self) -> usize {
        buffer::discard_front(&mut self.bytes, &mut self.consumed);
        match self.bytes.len() + ROOM_BYTES_MIN {
            needed if needed <= self.capacity() => 0,
            needed if needed <= READ_BYTES => READ_BYTES - self.capacity(),
            _ => self.capacity().min(GROWTH_BYTES_MAX),
        }
    }

    pub fn grow(&mut self, bytes: usize) {
        self.bytes.reserve_exact(self.capacity() + bytes - self.bytes.len());
    }

    /// Frees most of the buffer, if it is mostly empty and larger than `kept_bytes`.
    pub fn shrink(&mut self, kept_bytes: usize) {
        buffer::discard_front(&mut self.bytes, &mut self.consumed);
        buffer::shrink(&mut self.bytes, kept_bytes.max(READ_BYTES));
    }
}
